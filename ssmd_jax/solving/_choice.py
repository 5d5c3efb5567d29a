"""Which methods run, for the `method` that was asked for."""

from ssmd_jax import mirrors
from ssmd_jax.solving._dilation import Dilation
from ssmd_jax.solving._flat_problem import FlatProblem
from ssmd_jax.solving._handover import Handover
from ssmd_jax.solving._lbfgs import Lbfgs
from ssmd_jax.solving._pointwise import Pointwise, Rule
from ssmd_jax.solving._search import Method
from ssmd_jax.solving._stages import Geometry, Stages

METHODS = ("auto", "lbfgs", "dilation", "ssmd")
_TOO_FEW_FOR_LBFGS = 64  # params. Compiling it would take longer than all the steps that it saves.
_MOST_FOR_DILATION = 2000  # params. Beyond it, a run takes minutes and over 200 MB.
_MOST_IF_ASKED = 20_000  # params for dilation. Its matrix and its cuts then take over 20 GB.


def _obstacle(name: str, problem: FlatProblem, mirror: mirrors.Mirror | None) -> str | None:
    """What keeps "lbfgs" or "dilation" from this problem."""
    obstacles = {
        "a loss or inequalities that use their key, unless exact=True": problem.noisy,
        "batch_size": problem.batch_size is not None,
        "a mirror": mirror is not None,
        "a penalty of your own": name == "dilation" and not problem.has_subgradient,
        "inequalities": name == "lbfgs" and problem.inequalities is not None,
        f"over {_MOST_IF_ASKED:,} params": name == "dilation" and problem.size > _MOST_IF_ASKED,
    }
    return next((obstacle for obstacle, present in obstacles.items() if present), None)


def methods_for(name: str, problem: FlatProblem, mirror: mirrors.Mirror | None) -> list[Method]:
    """In order. A second one takes over if the first stalls with its bound open."""
    rules: dict[str, Rule] = {"lbfgs": Lbfgs(), "dilation": Dilation()}
    if name in rules:
        if obstacle := _obstacle(name, problem, mirror):
            raise ValueError(f'method="{name}" cannot take {obstacle}. Use method="auto".')
        return [Pointwise(problem, rules[name])]
    takes = [key for key in rules if name == "auto" and not _obstacle(key, problem, mirror)]
    if "dilation" in takes and problem.size <= _MOST_FOR_DILATION:
        both = "lbfgs" in takes and problem.size > _TOO_FEW_FOR_LBFGS
        return [Pointwise(problem, Handover() if both else rules["dilation"])]
    stages = Stages(Geometry.choose(problem, mirror))
    return [Pointwise(problem, rules["lbfgs"]), stages] if "lbfgs" in takes else [stages]

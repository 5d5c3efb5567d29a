"""`solve`: check the arguments, start the compiled search, and say how it ended."""

import functools
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from ssmd_jax import mirrors, penalties, sets
from ssmd_jax._core import checks, floats
from ssmd_jax._core.compiling import compiled, is_tiny
from ssmd_jax._core.progress_bar import ProgressBar
from ssmd_jax._core.value import Number, PyTree
from ssmd_jax.solving._cuts import Certifier
from ssmd_jax.solving._ending import Goal
from ssmd_jax.solving._finish import finish
from ssmd_jax.solving._flat_problem import FlatProblem, Function, Sample, flat, reads
from ssmd_jax.solving._geometry import Geometry
from ssmd_jax.solving._no_derivative import without_derivative
from ssmd_jax.solving._restarts import RestartSolver
from ssmd_jax.solving._safe_max import with_safe_max
from ssmd_jax.solving._solution import DIVERGED, Solution
from ssmd_jax.solving._start import first_search
from ssmd_jax.transforms import mirror_step

_FEW_PARAMS = 16  # With more, the steps may take longer than their compilation, whatever the loss.


class _SearchShape(NamedTuple):
    """What fixes the shape of the compiled search.

    Attributes:
        parts: The tree structure of the set, the mirror and the penalty.
        curved: Whether `strong_convexity` may be positive.
    """

    batch_size: int | None
    exact: bool
    curved: bool
    progress: bool
    parts: jax.tree_util.PyTreeDef


class _Diagnostics(NamedTuple):
    """What the search learnt that calls for an error or a warning."""

    projected: jax.Array
    start_value: jax.Array
    start_levels: jax.Array
    used_key: jax.Array


def _checked_num_levels(problem: FlatProblem, x: jax.Array, key: jax.Array) -> int:
    """The number of inequalities, once the outputs of both functions are seen to be usable."""
    arguments = problem.unravel(x), key, *problem.args
    value = jax.eval_shape(lambda: problem.loss(*arguments))
    if getattr(value, "shape", None) != ():
        got = f"an array of shape {value.shape}" if hasattr(value, "shape") else repr(value)
        raise TypeError(
            f"loss must return one number, got {got}. Return the mean over the rows, and nothing "
            "beside it."
        )
    if (inequalities := problem.inequalities) is None:
        return 0
    levels = jax.eval_shape(lambda: inequalities(*arguments))
    entries = levels if isinstance(levels, list | tuple) else [levels]
    if not all(hasattr(entry, "dtype") and entry.dtype != bool for entry in entries):
        raise TypeError(
            f"inequalities must return an array of numbers that are to be at most 0, got {levels}. "
            "For a ≤ b, return a - b."
        )
    whole, batch = (
        jax.eval_shape(lambda s=s: problem.evaluate(x, s)[1]).size
        for s in (Sample(key, problem.args), problem.draw(key, jnp.zeros((), jnp.int32)))
    )
    if whole != batch:
        raise ValueError(
            f"inequalities returns {whole} entries on all rows and {batch} on a batch. Return "
            "means over the rows, or leave out batch_size."
        )
    return whole


def _search(
    functions: tuple[Any, ...],
    settings: _SearchShape,
    params: PyTree,
    key: jax.Array,
    args: tuple[PyTree, ...],
    numbers: list[Number | None],
    goal: Goal,
    strong_convexity: Number,
) -> tuple[Solution, _Diagnostics]:
    loss, inequalities, *objects = functions
    leaves = [objects.pop(0) if number is None else number for number in numbers]
    constraint, mirror, penalty = jax.tree.unflatten(settings.parts, leaves)
    dtype = floats.work_dtype(params)
    x, unravel = ravel_pytree(jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), params))
    problem = FlatProblem(
        loss, inequalities, args, settings.batch_size, constraint, penalty, unravel, True
    )
    count = _checked_num_levels(problem, x, key)
    problem = problem._replace(
        loss=with_safe_max(loss), inequalities=inequalities and with_safe_max(inequalities)
    )

    program = jax.make_jaxpr(lambda key: problem.evaluate(x, Sample(key, args)))(key).jaxpr
    keyed = reads(program, program.invars[0])
    problem = problem._replace(noisy=keyed and not settings.exact)
    start_key = stages_key = finish_key = key
    if keyed or problem.stochastic:
        start_key, stages_key, finish_key = jax.random.split(key, 3)
    mu = jnp.asarray(strong_convexity, x.dtype) if settings.curved else None
    certifier = Certifier.of(problem, x, mu) if settings.exact else None
    geometry = Geometry.choose(problem, mirror, x)
    start = first_search(geometry, x, start_key, num_levels=count, proving=certifier is not None)
    x, used_key = start.anchor.point, jnp.array(False)
    if keyed and settings.exact:  # Noise that multiplies the params does not show at zeros.
        at_two = functools.partial(jax.vmap(problem.evaluate, (0, None)), jnp.stack([x, x + 1]))
        values = jax.lax.map(lambda k: flat(at_two(Sample(k, args))), jax.random.split(start_key))
        used_key = (jnp.abs(values[0] - values[1]) > 0).any()
        start = start._replace(status=jnp.where(used_key, DIVERGED, start.status))
    goal = Goal(*map(jnp.asarray, goal, (x.dtype, x.dtype, jnp.int32)))
    solver = RestartSolver(geometry, certifier, goal)
    end = solver.run(start, stages_key, ProgressBar() if settings.progress else None)
    diagnostics = _Diagnostics(jnp.isfinite(x).all(), start.value, start.anchor.levels, used_key)
    return finish(solver, end, params, finish_key), diagnostics


def _checked_batch_size(batch_size: int | None, args: tuple[PyTree, ...]) -> int | None:
    """None if a batch would be all the rows."""
    if batch_size is None:
        return None
    checks.whole("batch_size", batch_size, 1)
    shapes = {
        f"args{jax.tree_util.keystr(path)}": np.shape(leaf)
        for path, leaf in jax.tree.leaves_with_path(args)
    }
    rows = {shape[:1] for shape in shapes.values()}
    if len(rows) != 1 or rows & {(), (0,)}:
        got = ", ".join(f"{name} has shape {shape}" for name, shape in shapes.items())
        raise ValueError(
            "With batch_size, args must be arrays with the same number of rows, at least one, but "
            f"{got or 'it is empty'}. Let the loss close over anything that is not rows."
        )
    return int(batch_size) if batch_size < rows.pop()[0] else None


def _raise_or_warn(solution: Solution, diagnostics: _Diagnostics) -> None:
    solution, diagnostics = jax.device_get((solution._replace(params=None), diagnostics))
    if not diagnostics.projected:
        raise ValueError(
            "The start is not finite, or could not be projected onto the set. Check it for NaN, "
            "and that the set's constraints have a point in common."
        )
    at_start = {"loss": diagnostics.start_value, "inequalities": diagnostics.start_levels}
    for name, value in at_start.items():
        if not np.isfinite(value).all():
            raise ValueError(
                f"{name} is not finite at the start: got {value}. Check the data for NaN and "
                "infinity, and start where every term is defined, such as inside a logarithm's "
                "domain. A start outside the set is projected onto it first."
            )
    if diagnostics.used_key:
        raise ValueError(
            "exact=True promises that the loss and the inequalities ignore their key, but two keys "
            "gave different values. Leave out exact, or draw the noise once and pass it in args."
        )
    if message := solution.warning:
        warnings.warn(message, RuntimeWarning, stacklevel=3)


def solve(
    loss: Function,
    params: PyTree,
    *,
    key: jax.Array,
    args: tuple[PyTree, ...] = (),
    batch_size: int | None = None,
    exact: bool = False,
    constraint: sets.ConvexSet | None = None,
    mirror: mirrors.Mirror | None = None,
    penalty: penalties.Penalty | None = None,
    inequalities: Function | None = None,
    strong_convexity: Number = 0.0,
    tol: Number = 1e-3,
    atol: Number = 0.0,
    max_steps: int = 100_000,
    progress: bool = False,
) -> Solution:
    """Minimise a convex loss plus a penalty over a set, with no stepsize to choose.

    It runs the method of `ssmd` in stages, with eight stepsizes side by side, and starts each stage
    from the best point so far. It is pure, so it works under `jit` and `vmap`, but it has no
    derivative. A second call with the same functions and shapes compiles nothing.

    Args:
        loss: `loss(params, key, *args)`, a scalar whose expectation is convex in the params.
        params: The start, any pytree of floats. It is projected onto the set. Half precision is
            widened for the run, and the result is rounded back and judged again.
        key: A JAX random key.
        args: Arrays for the loss and the inequalities.
        batch_size: The rows that a step sees, drawn with replacement from axis 0 of every array
            in `args`. The functions should then be means over the rows. None is all rows.
        exact: Your word that the loss and the inequalities, given all of `args`, ignore their
            key. Without it nothing is proven.
        constraint: A set from `sets`. None is the whole space.
        mirror: A mirror from `mirrors`. None fits a quadratic one to the problem.
        penalty: A penalty from `penalties`, with any set and mirror. The result has its zeros.
        inequalities: `inequalities(params, key, *args)`, an array. The expectation of each entry
            must be convex, and is to be at most 0.
        strong_convexity: A μ for which loss − μ/2·‖params‖² is convex. It allows a proof on an
            unbounded set. One above the truth makes the proof wrong.
        tol: The run is certified once `gap` ≤ `tol`·abs(`value`) + `atol` and the inequalities
            hold. It has stalled once six stages in a row gain a small share of that together.
        atol: See `tol`. Give it if the optimum may be near 0.
        max_steps: The most steps that each stepsize takes, over all stages.
        progress: Show a progress bar, with the value and the gap.

    Returns:
        A `Solution`. If the run diverged, ran out of steps or stalled in doubt, its `in_doubt` is
        true, and outside `jit` its `warning` is issued.

    Raises:
        ValueError: If the loss is not finite at the start, or `exact` is seen to be untrue. Under
            `jit` the status is then "diverged", after no steps.
        TypeError: If a derivative of the result is used.

    >>> import jax, jax.numpy as jnp, ssmd_jax as sj
    >>> def loss(x, key):
    ...     return jnp.abs(x - jnp.array([0.25, 3.0])).sum()
    >>> box, key = sj.sets.Box(0.0, 1.0), jax.random.key(0)
    >>> solution = sj.solve(loss, jnp.zeros(2), key=key, constraint=box, exact=True)
    >>> print(solution.status, round(float(solution.value), 2))
    certified 2.0
    """
    if not callable(loss) or not (inequalities is None or callable(inequalities)):
        name, got = ("inequalities", inequalities) if callable(loss) else ("loss", loss)
        raise TypeError(f"{name} must be a function of (params, key, *args), got {got!r}.")
    if not isinstance(args, tuple | list):
        raise TypeError(f"args must be a tuple, got {type(args).__name__}. Write args=(data,).")
    checks.floating_params(params)
    if not any(np.size(leaf) for leaf in jax.tree.leaves(params)):
        raise ValueError("params has no entries. Pass a start with the shape of the solution.")
    for name, number in (("strong_convexity", strong_convexity), ("tol", tol), ("atol", atol)):
        checks.nonnegative_scalar(name, number)
    if not checks.is_traced(max_steps):
        checks.whole("max_steps", max_steps, 1)
    if penalty is not None:
        checks.follows("penalty", penalty, "prox", "penalties.L1(0.1)")
    step = mirror_step(mirror, constraint)
    if constraint is None and isinstance(mirror, mirrors.Entropy):
        constraint = sets.NonNegative()

    # A set, mirror or penalty of the user's need not be a pytree. It then counts as a function.
    leaves, parts = jax.tree.flatten((constraint, mirror, penalty))
    objects = [leaf for leaf in leaves if not checks.is_numeric(leaf)]
    settings = _SearchShape(
        _checked_batch_size(batch_size, tuple(args)),
        checks.flag("exact", exact),
        not checks.is_readable(strong_convexity) or float(strong_convexity) > 0,
        checks.flag("progress", progress),
        parts,
    )
    numbers = [leaf if checks.is_numeric(leaf) else None for leaf in leaves]
    arguments = params, key, tuple(args), numbers, Goal(tol, atol, max_steps), strong_convexity

    def trial() -> None:
        wide = jax.tree.map(lambda leaf: jnp.asarray(leaf, floats.work_dtype(params)), params)
        for function in filter(None, (loss, inequalities)):
            function(wide, key, *args)

    few = sum(map(np.size, jax.tree.leaves(params))) <= _FEW_PARAMS and is_tiny(arguments)
    search = functools.partial(compiled, _search, (loss, inequalities, *objects), settings)
    # An accelerator's default rounds a product to three digits, too few for a proof or a test.
    with jax.default_matmul_precision("highest"):
        try:
            result = search(fast_compile=True, trial=trial if few else None)(*arguments)
        except ValueError as error:  # Under `grad` JAX refuses options, with no way to ask first.
            if "compiler_options" not in str(error):
                raise
            result = search()(*arguments)
    solution, diagnostics = result
    readable = checks.is_readable(solution, diagnostics)
    if not (readable and diagnostics.projected):
        jax.eval_shape(step.init, params)  # Only out here can an empty set read its own numbers.
    if not readable:
        return without_derivative(solution)
    _raise_or_warn(solution, diagnostics)
    return solution

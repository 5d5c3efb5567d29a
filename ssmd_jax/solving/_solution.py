"""What `solve` returns."""

from typing import Any, NamedTuple

import jax
import numpy as np

from ssmd_jax._core import checks
from ssmd_jax._core.value import PyTree, Value

_NAMES = ("certified", "stalled", "out of steps", "diverged")
CERTIFIED, STALLED, OUT_OF_STEPS, DIVERGED = range(len(_NAMES))
RUNNING = -1
VIOLATED, NOT_CONVEX, WRONG_GRADIENT, UNBEATEN = range(1,5)


class Status(Value):
    """Why a run ended. It prints as its name and compares with one, under `jit` and `vmap` too."""

    code: jax.Array
    doubt: jax.Array | None = None

    def __eq__(self, other: object) -> Any:
        if isinstance(other, Status):
            return self.code == other.code
        if not isinstance(other, str):
            return NotImplemented
        name = other.replace("_", " ")
        if name not in _NAMES:
            raise ValueError(f"There is no status {other!r}. Compare with one of {_NAMES}.")
        return self.code == _NAMES.index(name)

    def __ne__(self, other: object) -> Any:
        equal = self.__eq__(other)
        return equal if equal is NotImplemented else ~equal

    def __repr__(self) -> str:
        if checks.is_readable(self.code) and np.asarray(self.code).dtype.kind == "i":
            return str(np.array(_NAMES)[np.asarray(self.code)])
        return str(self.code)


class Solution(NamedTuple):
    """The outcome of `solve`.

    Attributes:
        params: The best point found.
        value: The loss there, on all rows, plus the penalty. For a loss that uses its key it is
            a mean over many keys.
        gap: A proven bound on `value` minus the optimum, or infinity.
        violation: The largest entry of the inequalities there, or 0 if all hold.
        multipliers: An estimate of each inequality's multiplier: how fast the optimum falls as
            that inequality is loosened. Without inequalities it is empty.
        num_steps: The steps taken by each of the eight stepsizes.
        status: Equal to one of "certified", "stalled", "out of steps" and "diverged".
        converged: Whether the status is "certified".
    """

    params: PyTree
    value: jax.Array
    gap: jax.Array
    violation: jax.Array
    multipliers: jax.Array
    num_steps: jax.Array
    status: Status
    converged: jax.Array

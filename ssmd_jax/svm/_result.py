"""What a fit returns."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Self

import jax
import numpy as np

from ssmd_jax._core.value import STATIC, PyTree, Value


@dataclass(unsafe_hash=True)
class BackendName:
    """It is left out of comparisons, so that fits of either backend have one tree structure.

    That of a traced fit is set when the program is compiled, which is when the choice is made.
    """

    name: str = field(compare=False)

    def __new__(cls, name: str = "xla") -> Self:
        made = super().__new__(cls)
        made.name = name  # Pickles of 0.2.0 call no `__init__`.
        return made


class Fit(Value):
    """A trained linear model and the proof of its quality. It is a pytree.

    Attributes:
        coef: The weights w.
        intercept: The intercept b, or 0.
        objective: The objective of this model, rounded up.
        dual_gap: A proven bound on `objective` minus the optimum.
        converged: Whether `dual_gap` ≤ `tol`·`objective`, and not just because a few outliers
            inflate the objective.
        num_epochs: The epochs of SSMD plus the Newton steps.
        dual: The dual point behind the proof: the β of `losses` for each row. For classes it is
            y·β, which the hinge keeps between 0 and 1.
    """

    coef: jax.Array
    intercept: jax.Array
    objective: jax.Array
    dual_gap: jax.Array
    converged: jax.Array
    num_epochs: jax.Array
    dual: jax.Array
    _backend: BackendName = field(default=BackendName("xla"), metadata=STATIC, repr=False)

    @property
    def backend(self) -> str:
        """The backend that trained it, which is "native" or "xla"."""
        return self._backend.name


def blank_fit(
    make: Callable[..., PyTree], axes: tuple[int, ...], shape: tuple[int, int], float32: bool
) -> PyTree:
    """A native `Fit` of make(shape, dtype), for a grid of fits on a matrix of this `shape`."""
    real, (count, width) = np.float32 if float32 else np.float64, shape
    return Fit(
        coef=make((*axes, width), real),
        intercept=make(axes, real),
        objective=make(axes, real),
        dual_gap=make(axes, real),
        converged=make(axes, bool),
        num_epochs=make(axes, np.int32),
        dual=make((*axes, count), real),
        _backend=BackendName("native"),
    )

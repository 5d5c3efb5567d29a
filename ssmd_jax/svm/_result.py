"""What a fit returns."""

from dataclasses import dataclass, field
from typing import Self

import jax

from ssmd_jax._core.value import STATIC, Value


@dataclass(frozen=True)
class BackendName:
    """It is left out of comparisons, so that fits of either backend have one tree structure."""

    name: str = field(compare=False)

    def __new__(cls, name: str = "xla") -> Self:
        made = super().__new__(cls)
        object.__setattr__(made, "name", name)  # Pickles of 0.2.0 call no `__init__`.
        return made


class Fit(Value):
    """A trained linear model and the proof of its quality. It is a pytree.

    Attributes:
        coef: The weights w.
        intercept: The intercept b, or 0.
        objective: The objective of this model, rounded up.
        dual_gap: A proven bound on `objective` minus the optimum.
        converged: Whether `dual_gap` ≤ `tol`·`objective`.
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

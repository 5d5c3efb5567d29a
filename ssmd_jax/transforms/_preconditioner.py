"""The preconditioner of `ssmd`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from ssmd_jax import mirrors
from ssmd_jax._core import floats, vector
from ssmd_jax._core.value import Number, PyTree
from ssmd_jax._core.vector import Vector
from ssmd_jax.transforms._constrain import check_none_frozen, is_box
from ssmd_jax.transforms._geometry import Geometry
from ssmd_jax.transforms._metric import Metered, MetricFunction, UnknownMetric, metric_of


class PreconditionerState(NamedTuple):
    """The state of the `preconditioner` of `ssmd`.

    Attributes:
        inner_state: The preconditioner's own state.
        momentum_weights: As in `ConstrainState`.
    """

    inner_state: PyTree
    momentum_weights: PyTree


class Preconditioner(NamedTuple):
    """A transformation of the gradient, and what its metric is needed for."""

    metered: Metered
    geometry: Geometry
    penalized: bool

    @classmethod
    def checked(
        cls,
        preconditioner: optax.GradientTransformation | None,
        metric: MetricFunction | None,
        geometry: Geometry,
        penalized: bool,
    ) -> "Preconditioner | None":
        if preconditioner is None:
            if metric is not None:
                raise ValueError(
                    "metric describes a preconditioner, and there is none. For a fixed metric, "
                    "pass mirror=mirrors.Quadratic(metric)."
                )
            return None
        if not isinstance(geometry.mirror, mirrors.Euclidean):
            raise ValueError(
                "A preconditioner's metric takes the place of the mirror, so it cannot go with "
                f"{type(geometry.mirror).__name__}. Pass only one of the two."
            )
        return cls(Metered.checked("preconditioner", preconditioner, metric), geometry, penalized)

    def _needs_metric(self) -> bool:
        return self.penalized or not is_box(self.geometry.constraint)

    def init(self, params: PyTree) -> PreconditionerState:
        inner = self.metered.init(params)
        try:
            momenta, moved = self.metered.survey(params, inner)
        except UnknownMetric:
            if self._needs_metric():
                raise
            return PreconditionerState(inner, None)
        check_none_frozen(self.geometry.constraint, params, moved)
        if self.penalized and not all(jax.tree.leaves(moved)):
            raise ValueError(
                "The preconditioner freezes some leaves, which the penalty would still move. Put "
                "optax.partition around ssmd instead."
            )
        return PreconditionerState(inner, momenta)

    def update(
        self, grads: PyTree, state: PreconditionerState, params: PyTree, extra_args: dict[str, Any]
    ) -> tuple[PyTree, PyTree, Number, PreconditionerState]:
        """The uphill direction, its metric, 0 if this step is skipped or else 1, and the state."""
        known = self._needs_metric() or state.momentum_weights is not None
        direction, inner, momenta, weights = self.metered.update(
            grads, state.inner_state, params, state.momentum_weights, extra_args, with_weights=known
        )
        state = PreconditionerState(inner, momenta)
        if weights is None:
            return direction, None, 1, state
        # A whole optimizer, such as optax.adam(1.0), has turned the gradient downhill already.
        up, down = vector.largest(Vector.max, weights), vector.largest(lambda w: -w.min(), weights)
        direction = floats.scale(jnp.where(down > up, -1, 1), direction)
        active = up + down > 0
        return direction, metric_of(weights), floats.real(active), state

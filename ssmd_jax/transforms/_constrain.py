"""Any optax optimizer, kept inside a set."""

from typing import NamedTuple

import jax
import optax

from ssmd_jax import sets
from ssmd_jax._core.value import PyTree
from ssmd_jax.transforms._geometry import Geometry
from ssmd_jax.transforms._link import link
from ssmd_jax.transforms._metric import Metered, MetricFunction, metric_of


class ConstrainState(NamedTuple):
    """The state of `constrain`.

    Attributes:
        inner_state: The optimizer's own state.
        momentum_weights: The total weight of the gradients in each of its momenta, by position
            among the leaves of `inner_state`. None where the metric is given or is not needed.
            Each is one number, unless entries are scaled apart before the momentum, as in RMSProp.
            `optax.tree_map_params` does not count those arrays as params.
        missed: The steps on which a set that iterates missed its tolerance, else None.
    """

    inner_state: PyTree
    momentum_weights: PyTree
    missed: jax.Array | None


def is_box(constraint: sets.ConvexSet | None) -> bool:
    """Whether the set bounds each entry by itself, so that no diagonal metric matters."""
    sections = map(sets.section_of, sets.parts_of(constraint))
    return all(section is not None and section.total is None for section in sections)


def check_none_frozen(constraint: sets.ConvexSet | None, params: PyTree, moved: PyTree) -> None:
    """A projection would move a frozen leaf that shares a set with others."""

    def check(part: sets.ConvexSet | None, piece: PyTree, moved: PyTree) -> PyTree:
        shared = not is_box(part) and getattr(part, "axis", None) is None
        if shared and len(set(jax.tree.leaves(moved))) > 1:
            raise ValueError(
                f"The optimizer freezes some of the leaves that {sets.name_of(part)} covers. "
                "Keep them out of the set: give them None in a sets.Product, or put "
                "optax.partition outside."
            )
        return piece

    sets.map_parts(check, constraint, params, moved=moved)


def constrain(
    optimizer: optax.GradientTransformation,
    constraint: sets.ConvexSet,
    *,
    metric: MetricFunction | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Keep an optimizer's params in a set, by projecting in the optimizer's own metric.

    Adam's update is u = −α·m/H with H = √v + ε. A Euclidean projection of x + u comes to rest at
    the wrong point on every set but a box. This step comes to rest at the constrained minimum::

        x⁺ = argmin_{z ∈ X} Σ H·(z − x − u)²

    It is exact on boxes, simplices, sections, halfspaces, hyperplanes, L1 and L2 balls and affine
    sets. On any other set, one number h stands for H and the move is H·u/h: the resting points are
    the same, but the entries lose their separate stepsizes. A `sets.Product` goes part by part.

    Weight decay acts in the same metric. Weights that follow the current gradient closely, as with
    a short memory or a clip that is always active, bias the result if the noise is large. The
    optimizer runs in at least float32, whatever the params' dtype.

    Args:
        optimizer: SGD with any momentum, or one of the Adam, RMSProp and Adagrad families, with
            any schedule, weight decay, clipping by a norm and optax wrapper. On a box, any at all.
        constraint: The set X, from `sets`.
        metric: For another optimizer: a function from its state after the update to H, which is a
            number, an array or a pytree like the params. A common factor does not matter.

    Raises:
        ValueError: From `init`, if the metric is needed and unknown.

    >>> import jax, jax.numpy as jnp, optax, ssmd_jax as sj
    >>> optimizer = sj.constrain(optax.adam(0.01), sj.sets.Simplex())
    >>> def loss(x, key):
    ...     return x @ jnp.array([1.0, 2.0, 3.0])
    >>> start, key = jnp.ones(3) / 3, jax.random.key(0)
    >>> print(sj.minimize(loss, start, optimizer, key=key, num_steps=500).params.round(3))
    [1. 0. 0.]
    """
    metered = Metered.checked("optimizer", optimizer, metric)
    sets.check_constraint(constraint)
    geometry = Geometry.checked(None, constraint)
    coupled = not is_box(constraint)

    def init(params: PyTree) -> ConstrainState:
        geometry.feasible(params)
        inner, momenta = metered.init(params), None
        if coupled:
            momenta, moved = metered.survey(params, inner)
            check_none_frozen(constraint, params, moved)
        return ConstrainState(inner, momenta, geometry.no_misses())

    def update(
        grads: PyTree, state: ConstrainState, params: PyTree, **extra_args: object
    ) -> tuple[PyTree, ConstrainState]:
        moves, inner, momenta, weights = metered.update(
            grads,
            state.inner_state,
            params,
            state.momentum_weights,
            extra_args,
            with_weights=coupled,
        )
        metric = None if weights is None else metric_of(weights)
        point, missed = geometry.step_in_metric(params, moves, metric, state.missed)
        return geometry.move_to(point, params), ConstrainState(inner, momenta, missed)

    return link("constrain", init, update)

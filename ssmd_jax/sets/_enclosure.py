"""A bounded set around a given one, for the sets that have no linear minimiser of their own."""

from typing import cast

import jax

from ssmd_jax._core.value import PyTree
from ssmd_jax.sets._base import ConvexSet, Set
from ssmd_jax.sets._intersection import Intersection
from ssmd_jax.sets._polyhedra import Transport
from ssmd_jax.sets._product import Product


def _has_minimizer(constraint: ConvexSet | None, like: PyTree) -> bool:
    if not hasattr(constraint, "linear_minimizer"):
        return False
    try:
        jax.eval_shape(lambda: cast(Set, constraint).linear_minimizer(like))
    except ValueError:
        return False
    return True


def enclosure_of(constraint: ConvexSet | None, like: PyTree) -> Set | None:
    """A set with a linear minimiser that contains `constraint`: itself if possible, or None."""
    if _has_minimizer(constraint, like):
        return cast(Set, constraint)
    if isinstance(constraint, Transport):
        return constraint._marginals(like)[0]
    if isinstance(constraint, Intersection):
        found = (enclosure_of(member, like) for member in (*constraint._merged(), *constraint.sets))
        return next((enclosure for enclosure in found if enclosure is not None), None)
    if isinstance(constraint, Product):
        parts = Product(constraint._map(enclosure_of, like))
        return parts if _has_minimizer(parts, like) else None
    return None

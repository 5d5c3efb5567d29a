"""The Cartesian product: a set for each subtree."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ssmd_jax._core import floats, vector
from ssmd_jax._core.value import Number, PyTree
from ssmd_jax.sets._base import ConvexSet, Set, check_constraint, is_member, name_of, polytope_of
from ssmd_jax.sets._iteration import Convergence, exact_convergence, project_and_report
from ssmd_jax.sets._polytope import Polytope, side_by_side


def _is_part(node: object) -> bool:
    return node is None or isinstance(node, ConvexSet)


def _children(node: PyTree) -> tuple[dict[str, PyTree], Any]:
    """The children of a container by their keys, attributes or positions, and its own structure."""
    children, container = jax.tree.flatten_with_path(node, is_leaf=lambda other: other is not node)
    names = (jax.tree_util.keystr(path, simple=True) for path, _ in children if path)
    return dict(zip(names, (child for _, child in children), strict=False)), container


def _aligned(parts: PyTree, x: PyTree, where: str) -> PyTree:
    """`parts` in the containers of `x`, so that a dict can stand for a model's own classes."""
    if not jax.tree.leaves(x):
        return None
    if _is_part(parts) or jax.tree_util.all_leaves([parts]):
        return parts
    given, (wanted, container) = _children(parts)[0], _children(x)
    needed = {name for name, child in wanted.items() if jax.tree.leaves(child)}
    if not wanted or not needed <= given.keys() <= wanted.keys():
        have = f"has {list(wanted)}" if wanted else "is one array"
        raise ValueError(
            f"Product has the parts {list(given)} where {where} {have}. Give each subtree a set, "
            "or None to leave it free."
        )
    return container.unflatten(
        [_aligned(given.get(name), child, f"{where}[{name!r}]") for name, child in wanted.items()]
    )


class Product(Set):
    """The points whose subtrees each lie in their own set.

    `parts` has the shape of the top of the params, with a set in place of each subtree, or None
    for one that is free. A dict may stand for any container with named children, such as a Flax
    state or an Equinox module.

    >>> import jax.numpy as jnp
    >>> from ssmd_jax import sets
    >>> both = sets.Product({"weights": sets.Simplex(), "threshold": None})
    >>> point = both.project({"weights": jnp.array([1.0, 0.5]), "threshold": -3.0})
    >>> point["weights"].tolist(), float(point["threshold"])
    ([0.75, 0.25], -3.0)
    """

    parts: PyTree

    def __post_init__(self) -> None:
        for part in jax.tree.leaves(self.parts, is_leaf=_is_part):
            if part is not None:
                check_constraint(part)

    def _split(self, x: PyTree) -> tuple[list[tuple[ConvexSet | None, PyTree]], Any]:
        """Each part with its subtree of `x`, and the structure that joins the subtrees again."""
        top: Any
        parts, top = jax.tree.flatten(_aligned(self.parts, x, "params"), is_leaf=_is_part)
        return list(zip(parts, top.flatten_up_to(x), strict=True)), top

    def _map(self, function: Callable[..., PyTree], x: PyTree, *others: PyTree) -> PyTree:
        """Replace each subtree of `x` by `function(part, subtree, *subtrees of others)`."""
        pairs, top = self._split(x)
        rows = zip(pairs, *map(top.flatten_up_to, others), strict=True)
        return top.unflatten([function(*pair, *rest) for pair, *rest in rows])

    def project(self, x: PyTree) -> PyTree:
        point = self._map(lambda part, piece: piece if part is None else part.project(piece), x)
        return floats.cast_like(point, x)

    def solve(self, x: PyTree) -> tuple[PyTree, Convergence]:
        """The projection of `x`, and the worst that any part reports. It never warns or raises."""
        pairs, top = self._split(x)
        solved = [project_and_report(part, piece) for part, piece in pairs]
        dtype = floats.work_dtype(x)
        worst = exact_convergence(jnp.zeros((), dtype))
        for _, report in solved:
            worst = Convergence(
                worst.converged & report.converged,
                jnp.maximum(worst.residual, jnp.asarray(report.residual, dtype)),
                jnp.maximum(worst.iterations, report.iterations),
            )
        return floats.cast_like(top.unflatten([point for point, _ in solved]), x), worst

    def contains(self, x: PyTree, *, tolerance: Number = None) -> jax.Array:
        answers = [is_member(part, piece, tolerance) for part, piece in self._split(x)[0]]
        return functools.reduce(jnp.logical_and, answers, jnp.array(True))

    def _polytope(self, x: PyTree) -> Polytope | None:
        polytopes = [polytope_of(part, piece) for part, piece in self._split(x)[0]]
        flat_sided = [polytope for polytope in polytopes if polytope is not None]
        return side_by_side(flat_sided) if len(flat_sided) == len(polytopes) else None

    def linear_minimizer(self, direction: PyTree) -> PyTree:
        def cheapest(part: ConvexSet | None, cost: PyTree) -> PyTree:
            if _is_void(cost):
                return floats.cast_like(cost, cost)
            if part is None or not hasattr(part, "linear_minimizer"):
                raise ValueError(
                    f"A part of the Product has {name_of(part)}, which has no linear minimiser. "
                    "Give it a box, a simplex or a ball that contains the solution."
                )
            return part.linear_minimizer(cost)

        return self._map(cheapest, direction)

    def diameter(self, like: PyTree) -> jax.Array:
        dtype = floats.work_dtype(like)
        widths = [
            part.diameter(piece) if part is not None and hasattr(part, "diameter") else jnp.inf
            for part, piece in self._split(like)[0]
            if not _is_void(piece)
        ]
        return jnp.sqrt(sum((jnp.asarray(w, dtype) ** 2 for w in widths), jnp.zeros((), dtype)))


def _is_void(tree: PyTree) -> bool:
    return not any(np.size(leaf) for leaf in jax.tree.leaves(tree))


def parts_of(constraint: ConvexSet | None) -> list[ConvexSet | None]:
    """The sets that a `Product` is made of, however nested. Any other set is its own one part."""
    if not isinstance(constraint, Product):
        return [constraint]
    parts = jax.tree.leaves(constraint.parts, lambda node: isinstance(node, ConvexSet))
    return [inner for part in parts for inner in parts_of(part)]


def map_parts(
    function: Callable[..., PyTree], constraint: ConvexSet | None, x: PyTree, **data: PyTree
) -> PyTree:
    """Replace the subtree of `x` under each part by `function(part, subtree, *its data)`."""

    def visit(part: ConvexSet | None, piece: PyTree, *rest: PyTree) -> PyTree:
        if isinstance(part, Product):
            return part._map(visit, piece, *rest)
        return function(part, piece, *rest) if jax.tree.leaves(piece) else piece

    structure = vector.structure(x)
    spread = (structure.unflatten(vector.match(name, item, x)) for name, item in data.items())
    return visit(constraint, x, *spread)

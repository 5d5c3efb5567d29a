"""Dykstra's method: alternating projections, corrected so that the limit is the nearest point.

It is differentiated as the fixed point that it is, not through the loop.
"""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp

from ssmd_jax._core import checks, floats, vector
from ssmd_jax._core.value import PyTree
from ssmd_jax.sets._base import ConvexSet, Custom
from ssmd_jax.sets._iteration import Convergence, IterativeSet, project_and_report

_State = tuple[PyTree, list[PyTree]]
"""The point, and each set's correction."""


def _sweep(members: Sequence[ConvexSet], state: _State) -> tuple[_State, list[PyTree]]:
    """Project onto each set in turn. Also returns the moves."""
    point, corrections, moves = state[0], [], []
    for member, correction in zip(members, state[1], strict=True):
        shifted = floats.add_scaled(point, 1, correction)
        projected = floats.cast_like(project_and_report(member, shifted)[0], point)
        corrections.append(floats.add_scaled(shifted, -1, projected))
        moves.append(floats.add_scaled(projected, -1, point))
        point = projected
    return (point, corrections), moves


def _relative(unmet: jax.Array, size: jax.Array) -> jax.Array:
    return floats.safe_divide(unmet, jnp.maximum(size, unmet))


def _run(
    owner: IterativeSet, members: Sequence[ConvexSet], x: PyTree
) -> tuple[_State, jax.Array, jax.Array]:
    """The last state, the residual, and the sweeps as a float."""
    dtype = floats.work_dtype(x)
    # Rounding at the scale of the input limits the accuracy, so the start counts too.
    least_size = vector.norm(x) / 8

    def advance(state: _State) -> tuple[_State, jax.Array]:
        state, moves = _sweep(members, state)
        # The point can rest for many sweeps while the corrections change; these moves cannot.
        residual = _relative(vector.norm(moves), jnp.maximum(vector.norm(state[0]), least_size))
        # A small move of a long vector can still leave one of its constraints unmet.
        reached = residual <= owner._tolerance(dtype)
        outside = jax.lax.cond(reached, lambda: ~owner.contains(state[0]), lambda: reached)
        return state, jnp.where(outside, 2 * owner._tolerance(dtype), residual)

    zeros = [jax.tree.map(jnp.zeros_like, x) for _ in members]
    state, convergence = owner._iterate(advance, (x, zeros), dtype)
    return state, convergence.residual, convergence.iterations.astype(dtype)


_run_with_derivative = jax.custom_jvp(_run)


@_run_with_derivative.defjvp
def _run_jvp(primals: tuple[IterativeSet, Sequence[ConvexSet], PyTree], tangents: PyTree) -> PyTree:
    owner, members, x = primals
    state, *report = _run_with_derivative(*primals)

    def sweep(corrections: list[PyTree], members: Sequence[ConvexSet], x: PyTree) -> _State:
        # The point and the corrections always add up to x, and the first set's is undone at once.
        point = functools.reduce(lambda z, c: floats.add_scaled(z, -1, c), corrections, x)
        return _sweep(members, (point, [jax.tree.map(jnp.zeros_like, x), *corrections]))[0]

    def series(matvec: Callable[[PyTree], PyTree], right: PyTree) -> PyTree:
        """Solve by the same iteration, which converges as fast as the projection did."""

        def advance(guess: PyTree) -> tuple[PyTree, jax.Array]:
            unmet = floats.add_scaled(right, -1, matvec(guess))
            size = jnp.maximum(vector.norm(guess), vector.norm(right))
            return floats.add_scaled(guess, 1, unmet), _relative(vector.norm(unmet), size)

        return owner._iterate(advance, right, floats.work_dtype(x))[0]

    rest = state[1][1:]
    still = jax.tree.map(jnp.zeros_like, rest)
    direct = jax.jvp(sweep, (rest, members, x), (still, *tangents[1:]))[1]
    linear = jax.linearize(lambda corrections: sweep(corrections, members, x), rest)[1]
    drest = jax.lax.custom_linear_solve(
        lambda d: floats.add_scaled(d, -1, linear(d)[1][1:]), direct[1][1:], series, series
    )
    dstate = floats.add_scaled(direct, 1, linear(drest))
    return (state, *report), (dstate, *map(jnp.zeros_like, report))


def _may_hide_tracers(owner: IterativeSet) -> bool:
    """Whether it holds a function or an object of the user's, whose numbers are not leaves."""
    nodes = jax.tree.leaves(owner, is_leaf=lambda node: isinstance(node, Custom))
    return not checks.is_numeric(nodes)


def dykstra(
    owner: IterativeSet, members: Sequence[ConvexSet], x: PyTree
) -> tuple[PyTree, Convergence]:
    """The point nearest to `x` in all of `members`, whose intersection is `owner`."""
    run = _run if _may_hide_tracers(owner) else _run_with_derivative
    (point, _), residual, sweeps = run(owner, members, x)
    converged = residual <= owner._tolerance(residual.dtype)
    return point, Convergence(converged, residual, sweeps.astype(jnp.int32))

"""Projection onto a polytope by Newton's method on the multipliers of its rows.

For multipliers λ, the nearest point of the box is z = clip(v − matrixᵀ·λ). The dual is concave and
piecewise quadratic, with the gradient matrix·z − offset, so a Newton step on the right piece ends
the search.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ssmd_jax._core import control, floats
from ssmd_jax._core.floats import matmul, pseudo_inverse
from ssmd_jax._core.roots import Probe, Threshold, find_root
from ssmd_jax._core.value import PyTree
from ssmd_jax.sets._direction import NOISE, Direction, Excess, newton_direction
from ssmd_jax.sets._polytope import FEW_ROWS, Polytope, centred, power_of_two, row_products, scaled

_NUDGES = 100
_STALLS = 8
_LEVEL = 1e-3  # A line search stops once the slope has fallen to this share of its start.
_GRADIENT_STEPS = 4  # for each row. Together they cost about as much as two Newton steps.
_MOST_DRIFT = 1e-2  # of the updated point from its multipliers. Rounding alone causes less.


class _Dual(NamedTuple):
    multipliers: jax.Array
    # v − matrixᵀ·λ is updated, not recomputed, so later steps mend the rounding of a long one.
    unclipped: jax.Array
    excess: Excess
    residual: jax.Array
    iterations: jax.Array
    stalls: jax.Array
    done: jax.Array


class _Projection(NamedTuple):
    v: jax.Array
    polytope: Polytope
    magnified: jax.Array  # the factor by which centring has raised the rounding error of each row

    def clip(self, unclipped: jax.Array) -> jax.Array:
        return jnp.clip(unclipped, self.polytope.lower, self.polytope.upper)

    def free(self, unclipped: jax.Array) -> jax.Array:
        lower, upper = self.polytope.lower, self.polytope.upper
        return (lower <= unclipped) & (unclipped <= upper) & (lower < upper)

    def side(self, unclipped: jax.Array) -> jax.Array:
        return jnp.sign(unclipped - self.clip(unclipped))

    def excess(self, unclipped: jax.Array) -> Excess:
        z, (_, _, matrix, offset, equal) = self.clip(unclipped), self.polytope
        # At the apex of a cone every term vanishes, and only the length of the move is a scale.
        moved = jnp.abs(self.v - unclipped).max(initial=0, where=jnp.isfinite(self.v))
        floor = jnp.minimum(moved * float(jnp.finfo(z.dtype).eps) ** 0.5, 0.5)
        size = row_products(jnp.abs(matrix), jnp.abs(z)) + jnp.abs(offset) + floor
        taken = jnp.abs(z).sum() + jnp.abs(offset).max(initial=0, where=equal)
        spread = jnp.where(self.magnified > 1, self.magnified * taken, 0)
        return Excess(row_products(matrix, z) - offset, size, size + spread)

    def unmet(self, multipliers: jax.Array, excess: jax.Array) -> jax.Array:
        """Each row's violation, or its slack too if it has a multiplier."""
        tight = self.polytope.equal | (multipliers > 0)
        return jnp.where(tight, jnp.abs(excess), jnp.maximum(excess, 0))

    def residual(self, multipliers: jax.Array, excess: jax.Array, size: jax.Array) -> jax.Array:
        """The most that any row leaves unmet, over its own size."""
        unmet = self.unmet(multipliers, excess)
        return floats.safe_divide(unmet, size + unmet).max()

    def at(self, multipliers: jax.Array, unclipped: jax.Array, iterations: jax.Array) -> _Dual:
        excess = self.excess(unclipped)
        residual = self.residual(multipliers, excess.value, excess.size)
        done = ~(residual > float(jnp.finfo(residual.dtype).eps))
        return _Dual(multipliers, unclipped, excess, residual, iterations, 0 * iterations, done)


def _line_search(
    below: jax.Array, above: jax.Array, direction: Direction, longest: jax.Array
) -> jax.Array:
    """The length, up to `longest`, at which the dual stops rising.

    `below` and `above` are the bounds, measured from the unclipped point.
    """
    push = direction.push

    def probe(at: Threshold) -> Probe:
        move = -at.high * push
        clipped = jnp.clip(move, below, above)
        slope = direction.slope + (push * (clipped - jnp.clip(0, below, above))).sum()
        curvature = jnp.where(clipped == move, push * push, 0).sum()
        # A stop far along a level stretch leaves no entry free, and the next steps zigzag.
        level = (jnp.abs(slope) <= _LEVEL * direction.slope) & ((curvature > 0) | (slope > 0))
        excess = jnp.where(level | (slope >= 0) & (at.high >= longest) | (longest == 0), 0, slope)
        return Probe(excess, jnp.zeros_like(slope), slope / curvature, at.high)

    cautious = floats.safe_divide(direction.slope, (push * push).sum())
    first = jnp.minimum(jnp.where(direction.is_ray, cautious, 1), longest)
    root = find_root(probe, Threshold(first, jnp.zeros_like(first)), at_most=False)[0]
    return jnp.clip(root.high, 0, longest)


def _within_reach(
    problem: _Projection, at: _Dual, direction: Direction, *, endless: jax.Array
) -> tuple[Direction, jax.Array]:
    """The direction, less any slope that no length would use up, and whether the set is empty.

    If no multiplier falls, and the dual still rises when every entry is at its last bound, it rises
    for ever. Beyond rounding, that proves the set empty.
    """
    lower, upper, matrix, _, _ = problem.polytope
    rounding, weight = NOISE * float(jnp.finfo(matrix.dtype).eps), jnp.abs(direction.change)
    noise = rounding * matmul(weight * problem.magnified, jnp.abs(matrix))
    spurious = problem.free(at.unclipped) | (jnp.abs(direction.push) <= noise)
    push = jnp.where(direction.is_ray & spurious, 0, direction.push)
    left = jnp.where(push > 0, lower, upper) - problem.clip(at.unclipped)
    fall = -jnp.where(push == 0, 0, push * left).sum()
    last_slope = jnp.where(endless, direction.slope - fall, 0)
    empty = last_slope > rounding * ((weight * at.excess.coarse_size).sum() + fall)
    slope = jnp.where(empty, 0, direction.slope - jnp.maximum(last_slope, 0))
    return direction._replace(push=push, slope=slope), empty


def _advance(problem: _Projection, old: _Dual) -> tuple[Direction, jax.Array, jax.Array, jax.Array]:
    """Newton's direction, its length, the multipliers that end at 0, and if the set is empty."""
    lower, upper, matrix, _, equal = problem.polytope
    free = problem.free(old.unclipped).astype(matrix.dtype)
    lengths = jnp.sqrt(row_products(matrix**2, free))
    lengths = jnp.maximum(lengths, jnp.where(problem.magnified > 1, problem.magnified, 0))
    direction = newton_direction(problem.polytope, lengths, free, old.multipliers, old.excess)

    falling = ~equal & (direction.change < 0) & ~direction.is_ray
    room = jnp.where(falling, old.multipliers / -direction.change, jnp.inf)
    direction, empty = _within_reach(problem, old, direction, endless=~falling.any())
    longest = jnp.where(direction.slope > 0, jnp.maximum(room.min(), 1), 0)
    length = _line_search(lower - old.unclipped, upper - old.unclipped, direction, longest)
    return direction, length, room <= length, empty


def _newton_step(problem: _Projection, tolerance: jax.Array, old: _Dual) -> _Dual:
    # The dual is a square of the point, so it is measured in units in which it cannot overflow.
    factor = power_of_two(problem.unmet(old.multipliers, old.excess.value).max())
    lower, upper, _, _, equal = polytope = problem.polytope
    direction, length, dropped, empty = _advance(
        problem._replace(polytope=polytope._replace(lower=lower * factor, upper=upper * factor)),
        old._replace(
            multipliers=old.multipliers * factor,
            unclipped=old.unclipped * factor,
            excess=Excess(*(part * factor for part in old.excess)),
        ),
    )
    multipliers = old.multipliers + length * direction.change / factor
    multipliers = jnp.where(~equal & (dropped | (multipliers < 0)), 0, multipliers)
    unclipped = old.unclipped - length * direction.push / factor
    new = problem.at(multipliers, unclipped, old.iterations + 1)

    # A row can be no more exact than the rows that determine it.
    blur = direction.blur / factor + jnp.minimum(jnp.abs(problem.clip(new.unclipped)).max(), 1)
    blurred = problem.residual(multipliers, new.excess.value, blur)
    # A whole step that stays on one piece of the dual is exact, so what it leaves is rounding.
    same_rows = ((multipliers > 0) == (old.multipliers > 0)) | equal
    same_sides = problem.side(new.unclipped) == problem.side(old.unclipped)
    left = problem.residual(multipliers, new.excess.value, old.excess.size)
    stalled = same_rows.all() & same_sides.all() & (left > old.residual / 2)
    stalled &= ~direction.is_partial | (new.unclipped == old.unclipped).all()
    stalls = old.stalls + stalled.astype(jnp.int32)
    settled = stalled & ((blurred <= tolerance) | (stalls >= _STALLS))
    residual = jnp.where(empty, jnp.inf, jnp.where(settled, blurred, new.residual))
    # One step past the tolerance, since far from the origin it allows a visible error.
    polished = (old.residual <= tolerance) & (new.residual <= tolerance)
    return new._replace(
        residual=residual, stalls=stalls, done=new.done | empty | settled | polished
    )


def _share_rounding(problem: _Projection, tolerance: jax.Array, at: _Dual) -> jax.Array:
    """The unclipped point, nudged onto the rows that rounding alone has left violated.

    Where more rows meet than are needed, those that were used may fix the point poorly, and the
    others fix it better. Kaczmarz's method asks each in turn.
    """
    _, _, matrix, _, equal = problem.polytope

    def unmet(excess: Excess) -> jax.Array:
        violation = jnp.where(equal, jnp.abs(excess.value), excess.value)
        return violation - tolerance * excess.coarse_size

    def advance(state: tuple[jax.Array, Excess, int]) -> tuple[jax.Array, Excess, int]:
        unclipped, excess, nudges = state
        worst = jnp.argmax(unmet(excess))
        row = jnp.where(problem.free(unclipped), matrix[worst], 0)
        unclipped -= row * floats.safe_divide(excess.value[worst], (row * row).sum())
        return unclipped, problem.excess(unclipped), nudges + 1

    return control.while_loop(
        lambda state: (
            (at.residual <= tolerance) & (unmet(state[1]).max() > 0) & (state[2] < _NUDGES)
        ),
        advance,
        (at.unclipped, at.excess, 0),
    )[0]


def _gradient_steps(problem: _Projection, tolerance: jax.Array, limit: int, at: _Dual) -> _Dual:
    """Accelerated gradient steps on the multipliers, each of which costs two matrix products."""
    _, _, matrix, offset, equal = problem.polytope
    squares = (matrix**2).sum(axis=1)
    squares = jnp.where(squares > 0, squares, 1)
    curvature = jnp.maximum(jnp.linalg.norm(matrix / jnp.sqrt(squares)[:, None], 2) ** 2, 1)

    def advance(state: PyTree) -> PyTree:
        multipliers, ahead, age, _, steps = state
        z = problem.clip(problem.v - matmul(ahead, matrix))
        excess = matmul(matrix, z) - offset
        new = ahead + excess / (curvature * squares)
        new = jnp.where(equal, new, jnp.maximum(new, 0))
        # Restart the momentum whenever it points uphill.
        age = jnp.where(jnp.sum(squares * (ahead - new) * (new - multipliers)) > 0, 0, age + 1)
        residual = problem.residual(new, excess, jnp.sqrt((z * z).mean() * squares))
        return new, new + age / (age + 3) * (new - multipliers), age, residual, steps + 1

    multipliers, *_, steps = control.while_loop(
        lambda state: (state[3] > 2 * tolerance) & (state[4] < limit),
        advance,
        (at.multipliers, at.multipliers, jnp.zeros_like(at.residual), at.residual, at.iterations),
    )
    at = problem.at(multipliers, problem.v - matmul(multipliers, matrix), steps)
    return at._replace(done=at.done | (at.residual <= tolerance))


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def _solve(
    problem: _Projection, tolerance: jax.Array, max_iterations: int
) -> tuple[jax.Array, ...]:
    """The unclipped point, the multipliers, the residual, and the iterations as a float."""
    at = problem.at(jnp.zeros_like(problem.polytope.offset), problem.v, jnp.zeros((), jnp.int32))
    if min(problem.polytope.matrix.shape) > FEW_ROWS:
        limit = min(_GRADIENT_STEPS * min(problem.polytope.matrix.shape), max_iterations // 2)
        at = _gradient_steps(problem, tolerance, limit, at)
    at = control.while_loop(
        lambda at: ~at.done & (at.iterations < max_iterations),
        functools.partial(_newton_step, problem, tolerance),
        at,
    )
    unclipped = _share_rounding(problem, tolerance, at)
    # The residual vouches for the point only if updating it has kept step with the multipliers.
    move = jnp.where(jnp.isfinite(problem.v), problem.v - at.unclipped, 0)
    drift = jnp.abs(move - matmul(at.multipliers, problem.polytope.matrix)).max()
    drift = floats.safe_divide(drift, jnp.maximum(jnp.abs(move), jnp.abs(problem.v)).max())
    residual = jnp.where(drift > _MOST_DRIFT, jnp.maximum(at.residual, drift), at.residual)
    return unclipped, at.multipliers, residual, at.iterations.astype(at.residual.dtype)


@_solve.defjvp
def _solve_jvp(
    max_iterations: int, primals: tuple[_Projection, jax.Array], tangents: PyTree
) -> tuple[tuple[jax.Array, ...], tuple[jax.Array, ...]]:
    """Differentiate the equations of the rows and the bounds that hold the answer."""
    problem, (dv, (dlower, dupper, dmatrix, doffset, _), _) = primals[0], tangents[0]
    unclipped, multipliers, *report = _solve(*primals, max_iterations)
    lower, _, matrix, _, equal = problem.polytope
    free, tight = problem.free(unclipped), equal | (multipliers > 0)
    dunclipped = dv - matmul(multipliers, dmatrix)
    dz = jnp.where(free, dunclipped, jnp.where(unclipped <= lower, dlower, dupper))
    dexcess = matmul(matrix, dz) + matmul(dmatrix, problem.clip(unclipped)) - doffset
    inverse = pseudo_inverse(jnp.where(tight[:, None] & free[None, :], matrix, 0), matrix.dtype)
    correction = matmul(inverse, jnp.where(tight, dexcess, 0))
    dmultipliers = matmul(correction, inverse)
    changes = dunclipped - correction, dmultipliers, *map(jnp.zeros_like, report)
    return (unclipped, multipliers, *report), changes


def project_polytope(
    v: jax.Array, polytope: Polytope, tolerance: jax.Array, max_iterations: int, *, centre: bool
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The nearest point, its residual and the iterations. An empty set has an infinite residual.

    `centre` should be true if there may be equalities.
    """
    if not len(polytope.offset):
        zero_row = jnp.zeros_like(v)[None, :]
        polytope = polytope.with_rows(zero_row, jnp.zeros(1, v.dtype), equal=False)
    if centre:
        polytope, magnified = centred(polytope)
    else:
        polytope, magnified = scaled(polytope)[0], jnp.ones_like(polytope.offset)
    lower, upper = polytope.lower, polytope.upper
    problem = _Projection(v, polytope, magnified)
    unclipped, _, residual, iterations = _solve(problem, tolerance, max_iterations)
    held = jnp.where(unclipped <= lower, lower, upper)
    z = jnp.where(problem.free(unclipped), unclipped, held)
    z = jnp.where(jnp.isfinite(v).all() | (residual <= tolerance), z, jnp.nan)
    return z, jnp.where((lower > upper).any(), jnp.inf, residual), iterations.astype(jnp.int32)

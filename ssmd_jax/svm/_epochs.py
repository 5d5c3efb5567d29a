"""Epochs of minibatch SSMD, fused with the hinge loss.

A batch is a slice of the shuffled rows, and each epoch visits the batches in a new order.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ssmd_jax.svm._mirror import Frame
from ssmd_jax.svm._problem import Model, Problem
from ssmd_jax.svm._rows import BlockRows, Rows, blocks, matmul, put, window
from ssmd_jax.svm._sparse import WIDTH, SparseRows, add_at, pick, window_sums

# Each is prime and above any number of batches, so its multiples visit every batch once.
_STRIDES = np.array(
    [2654435761, 2246822519, 3266489917, 4294967291, 2147483659, 3000000019, 4000000007]
)

_CACHED_FEATURES = 2**16
"""With more, a sparse step waits on the cache, and a float32 copy of w makes it a third faster."""


class Walk(NamedTuple):
    """A run of SSMD so far, in the coordinates of a `Frame`."""

    point: Model
    weighted_sum: Model
    weight_total: jax.Array
    steps: jax.Array
    broken: jax.Array  # for each row, the weighted count of visits on which it broke its margin
    visits: jax.Array  # the weighted count of all its visits

    def average(self) -> Model:
        total = self.weight_total
        return Model(self.weighted_sum.coef / total[:, None], self.weighted_sum.intercept / total)

    def dual(self) -> jax.Array:
        return self.broken.astype(float) / self.visits[:, None]


class Policy(NamedTuple):
    """A stepsize rule and an averaging rule, whose numbers may differ between the lanes."""

    stepsize: Any
    averaging: Any

    def weight(self, steps: jax.Array, lanes: int) -> jax.Array:
        return jnp.broadcast_to(self.averaging.weight(steps), (lanes,))


def _scaled(factor: jax.Array, model: Model) -> Model:
    return Model(factor[:, None] * model.coef, factor * model.intercept)


def start_walk(rows: Rows, point: Model, policy: Policy) -> Walk:
    lanes, steps = len(point.coef), jnp.zeros((), int)
    weight = policy.weight(steps, lanes)
    broken = jnp.zeros((lanes, rows.shape.capacity), jnp.float32)
    return Walk(point, _scaled(weight, point), weight, steps, broken, jnp.zeros(lanes))


def batch_order(seed: jax.Array, epoch: Any, batches: Any) -> Callable[[Any], jax.Array]:
    """The batch at each step of an epoch. Sorting random numbers would cost five epochs."""
    mixed = seed + jnp.asarray(epoch).astype(jnp.uint32) * np.uint32(0x9E3779B9)
    for factor in (0x85EBCA6B, 0xC2B2AE35):
        mixed = (mixed ^ (mixed >> 15)) * np.uint32(factor)
    offset = (mixed >> 8).astype(int)
    stride = jnp.asarray(_STRIDES)[lax.rem(offset, len(_STRIDES))]
    batches = jnp.asarray(batches).astype(int)
    return lambda step: lax.rem(offset + stride * step.astype(int), batches).astype(jnp.int32)


def _visit(
    walk: Walk, problem: Problem, start: Any, scores: jax.Array, credit: jax.Array
) -> tuple[Walk, jax.Array]:
    """Record a batch's margins, and return c·y for the rows that break theirs."""
    size = scores.shape[-1]
    signed = window(problem.signed, start, size)
    broke = jnp.abs(signed) > signed * scores
    counted = window(walk.broken, start, size) + broke * credit[:, None].astype(jnp.float32)
    return walk._replace(broken=put(walk.broken, start, counted)), jnp.where(broke, signed, 0)


def _record(walk: Walk, point: Model, steps: jax.Array, weight: jax.Array) -> Walk:
    weighted_sum = jax.tree.map(jnp.add, walk.weighted_sum, _scaled(weight, point))
    total = walk.weight_total + weight
    return walk._replace(point=point, weighted_sum=weighted_sum, weight_total=total, steps=steps)


def _dense_epoch(
    rows: BlockRows, problem: Problem, frame: Frame, policy: Policy, walk: Walk, *epoch: Any
) -> Walk:
    order, batches, credit = epoch
    size, lanes = rows.shape.batch, len(problem.l2)
    per_batch = batches.astype(float)

    def step(index: Any, walk: Walk) -> Walk:
        start = order(index) * size
        block, model = rows.block(start, size), frame.leave(walk.point)
        scores = matmul(model.coef.astype(block.dtype), block.T).astype(float)
        walk, mix = _visit(walk, problem, start, scores + model.intercept[:, None], credit)
        pull, push = rows.total((matmul(mix.astype(block.dtype), block).astype(float), mix.sum(-1)))
        pull = frame.rotate(pull) - push[:, None] * frame.centre[None]
        descent = Model(
            per_batch * pull - problem.l2[:, None] * walk.point.coef,
            per_batch * push * problem.fit_intercept,
        )
        point = frame.mirror().step(walk.point, _scaled(policy.stepsize.at(walk.steps), descent))
        return _record(walk, point, walk.steps + 1, policy.weight(walk.steps + 1, lanes))

    return lax.fori_loop(jnp.int32(0), batches, step, walk)


def batches_per_sweep(rows: SparseRows) -> jax.Array:
    """How many batches hold eight nonzeros for each feature, but at most 1/16 of them."""
    batches = blocks(rows.count, rows.shape.batch)
    windows = jnp.maximum(rows.first_window[-1], 1).astype(float)
    share = jnp.minimum(8 * rows.shape.width / (WIDTH * windows), 1 / 16)
    return jnp.maximum(1, (share * batches.astype(float)).astype(jnp.int32))


def _exponents(numbers: jax.Array) -> jax.Array:
    """The exponent bits of the power of two nearest to each positive number."""
    kind = jnp.finfo(numbers.dtype)
    bits = lax.bitcast_convert_type(numbers, np.dtype(f"uint{kind.bits}"))
    rounded = (bits + 2 ** (kind.nmant - 1)) >> kind.nmant
    return rounded.astype(np.uint8 if kind.nexp <= 8 else np.uint16)


def _powers_of_two(exponents: jax.Array, dtype: Any) -> jax.Array:
    kind = jnp.finfo(dtype)
    return lax.bitcast_convert_type(exponents.astype(f"uint{kind.bits}") << kind.nmant, dtype)


def _sparse_epoch(
    rows: SparseRows, problem: Problem, frame: Frame, policy: Policy, walk: Walk, *epoch: Any
) -> Walk:
    """A step touches its batch's nonzeros alone.

    What touches every feature, the penalty and the average, is done once for a run of batches:
    the penalty's exact flow for half of the run comes before it, and the other half after.
    The metric is rounded to powers of two. That is as good a mirror, and its table of exponents
    takes a quarter of the room in the cache.
    """
    order, batches, credit = epoch
    size, group, lanes = rows.shape.batch, rows.group, len(problem.l2)
    dtype, run = rows.values.dtype, batches_per_sweep(rows)
    dtype = jnp.float32 if rows.shape.width >= _CACHED_FEATURES else dtype
    inverse = _exponents((1 / frame.metric).astype(dtype))

    def step(index: Any, carry: Any) -> Any:
        coef, intercept, stepsize, walk = carry
        start = order(index) * size
        first, last = rows.first_window[start], rows.first_window[start + size]

        def read(number: Any) -> tuple[Any, Any, Any]:
            columns, values, owners = rows.read(first + number * group)
            ours = first + number * group + jnp.arange(group, dtype=jnp.int32) < last
            return columns, values[None].astype(dtype), jnp.where(ours, owners - start, size)

        def gather(number: Any, scores: jax.Array) -> jax.Array:
            columns, values, places = read(number)
            return add_at(scores, places, window_sums(pick(coef, columns) * values))

        groups = blocks(last - first, group)
        scores = lax.fori_loop(jnp.int32(0), groups, gather, jnp.zeros((lanes, size + 1), dtype))
        scores = scores[:, :size].astype(float) + intercept[:, None]
        walk, mix = _visit(walk, problem, start, scores, credit)
        mix *= stepsize[:, None] * batches.astype(float)
        moves = jnp.pad(mix.astype(dtype), ((0, 0), (0, 1)))

        def scatter(number: Any, coef: jax.Array) -> jax.Array:
            columns, values, places = read(number)
            rates = _powers_of_two(pick(inverse, columns), dtype)
            return add_at(coef, columns, pick(moves, places)[:, :, None] * values * rates)

        coef = lax.fori_loop(jnp.int32(0), groups, scatter, coef)
        return coef, intercept + mix.sum(-1) * problem.fit_intercept, stepsize, walk

    def sweep(number: Any, walk: Walk) -> Walk:
        begin, end = number * run, jnp.minimum((number + 1) * run, batches)
        length, stepsize = (end - begin).astype(float), policy.stepsize.at(walk.steps)
        decay = (length / 2 * stepsize * problem.l2)[:, None].astype(dtype)
        shrink = jnp.exp(-decay * _powers_of_two(inverse, dtype))
        carry = walk.point.coef * shrink, walk.point.intercept, stepsize, walk
        coef, intercept, _, walk = lax.fori_loop(begin, end, step, carry)
        steps = walk.steps + (end - begin).astype(int)
        point = Model(coef * shrink, intercept)
        return _record(walk, point, steps, length * policy.weight(steps, lanes))

    def held_as(kind: Any, walk: Walk) -> Walk:
        return walk._replace(point=walk.point._replace(coef=walk.point.coef.astype(kind)))

    sweeps = (batches + run - 1) // run
    return held_as(float, lax.fori_loop(jnp.int32(0), sweeps, sweep, held_as(dtype, walk)))


def run_epochs(
    rows: Rows,
    problem: Problem,
    frame: Frame,
    policy: Policy,
    walk: Walk,
    seed: jax.Array,
    epochs: tuple[Any, Any],
) -> Walk:
    """Run the epochs whose numbers are in the half-open range `epochs`."""
    kernel: Any = _sparse_epoch if isinstance(rows, SparseRows) else _dense_epoch
    batches = blocks(rows.count, rows.shape.batch)

    def epoch(number: Any, walk: Walk) -> Walk:
        credit = policy.weight(walk.steps + batches.astype(int) // 2, len(problem.l2))
        credit /= policy.weight(jnp.zeros((), int), len(problem.l2))
        order = batch_order(seed, number, batches)
        walk = walk._replace(visits=walk.visits + credit)
        return kernel(rows, problem, frame, policy, walk, order, batches, credit)

    return lax.fori_loop(*epochs, epoch, walk)

"""Whether an optimizer descends or ascends, found by trying it on a tiny copy of the params."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax

from ssmd_jax._core import checks, control, floats, vector
from ssmd_jax._core.compiling import compiled
from ssmd_jax._core.value import PyTree

_MOST_STEPS = 10_000  # to wait for a first move, as through a warm-up or an accumulation
_MOST_STEPS_FOR_ALL = 100  # to wait for the other leaves, which may be frozen


def _tried(functions: PyTree, outline: tuple[PyTree, tuple[PyTree, ...]]) -> jax.Array:
    """For each leaf, the sign of the change in its update as its gradient goes from −1 to 1."""
    (init, update), (structure, leaves) = functions, outline
    params = structure.unflatten(jnp.ones(shape, dtype) for shape, dtype in leaves)

    def moved(sign: jax.Array, state: PyTree) -> tuple[jax.Array, PyTree]:
        moves, state = update(floats.scale(sign, params), state, params, value=floats.real(1))
        return jnp.stack([floats.real(move.sum()) for move in jax.tree.leaves(moves)]), state

    def advance(loop: tuple[jax.Array, jax.Array, PyTree]) -> tuple[jax.Array, jax.Array, PyTree]:
        steps, found, states = loop
        (down, up), states = jax.vmap(moved)(signs, states)
        return steps + 1, jnp.where(found == 0, jnp.sign(up - down), found), states

    def waiting(loop: tuple[jax.Array, jax.Array, PyTree]) -> jax.Array:
        steps, unknown = loop[0], loop[1] == 0
        return jnp.where(
            steps < _MOST_STEPS_FOR_ALL, unknown.any(), unknown.all() & (steps < _MOST_STEPS)
        )

    signs = floats.real([-1, 1])
    states = jax.vmap(lambda _: init(params))(signs)
    start = jnp.zeros((), jnp.int32), floats.real(jnp.zeros(len(leaves))), states
    return jax.lax.stop_gradient(control.while_loop(waiting, advance, start)[1])


def orientation(optimizer: optax.GradientTransformationExtraArgs, params: PyTree) -> PyTree:
    """For each leaf, 1 if its update follows its gradient, −1 if it opposes it, 0 if unknown."""
    leaves = tuple(
        (tuple(min(n, 2) for n in jax.typeof(a).shape), floats.work_dtype(a))
        for a in jax.tree.leaves(params)
    )
    outline = vector.structure(params), leaves
    try:
        return compiled(_tried, (optimizer.init, optimizer.update), outline, fast_compile=True)()
    except Exception:  # It needs more than it was given, such as the loss or the true shapes.
        return np.zeros(len(leaves))


def _may_begin_with_a_sign(state: PyTree) -> bool:
    """Whether its first link has no state, and it does not end in a learning rate."""
    links = state if type(state) is tuple and state else (state,)
    ends_in_rate = isinstance(links[-1], optax.EmptyState | optax.ScaleByScheduleState)
    return isinstance(links[0], optax.EmptyState) and not (len(links) > 1 and ends_in_rate)


def warn_if_negated(
    preconditioner: optax.GradientTransformationExtraArgs, state: PyTree, params: PyTree
) -> None:
    """`ssmd` turns a negated direction round, which a user who negates it may not expect."""
    if not _may_begin_with_a_sign(state):
        return
    with jax.core.eval_context():  # So that the answer is known while a loop is being traced.
        found = orientation(preconditioner, params)
    if not checks.is_traced(found) and (np.asarray(found) < 0).any():
        warnings.warn(
            "This preconditioner negates the gradient, but ssmd always descends, so it turns the "
            "direction round again. To maximise, write optax.chain(optax.scale(-1.0), ssmd(...)). "
            "To minimise, take the negation out.",
            stacklevel=2,
        )

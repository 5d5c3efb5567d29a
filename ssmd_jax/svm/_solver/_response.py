"""How an optimum gives way to forces, while it stays on its pieces of the loss and the penalty.

That is a quadratic problem in the change u of the weights and t of the intercept. With the change
r = X·u + t of the scores, and the shifts g, it is to minimise

    l2/2·‖u‖² + ½ Σ stiffness·(r + g)² − the work of the forces,

where r + g = 0 on a corner and u is given for a weight that is held. A corner has a large stiffness
here, and the method of multipliers makes it exact. That also works where repeated rows leave the
multipliers open: they then share the force in proportion to their weights.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np

from ssmd_jax._core.value import Number
from ssmd_jax.svm._problem import Array, LinearProblem, Model
from ssmd_jax.svm._result import Load, Response
from ssmd_jax.svm._solver._group_system import GroupSystem
from ssmd_jax.svm._solver._joint_rows import JointRows
from ssmd_jax.svm._solver._linear import precise_solver, system_of
from ssmd_jax.svm._solver._mirror import column_reach
from ssmd_jax.svm._solver._rows import Rows, as_intercept, from_intercept, is_group, per_row

_HELD = 1e20  # the ridge on a held weight, over the curvature along it
_DAMPING = 1e-9  # the same on a free weight without L2, where the optimum may not be unique
_TOLERANCE = {False: 1e-5, True: 1e-3}  # on a step over the longest, by whether steps are dear
_SAME = 1e-4  # Two steps that differ by this share or less slide along a set of optima.
_MOST_STEPS = {False: 40, True: 200}  # with one stiffness, likewise
_ROUNDINGS, _REFINEMENTS = 1e-14, 10  # After so many steps, one that rounding explains is the last.
_STIFFER, _STIFFNESSES = 1e3, 3


class _State(NamedTuple):
    change: Model
    rates: Array  # r
    multipliers: Array  # the change in c·β on the corners
    force: Array  # on the free weights
    last: Array  # the latest step of the weights
    longest: Array  # the squared lengths of the longest steps, of the weights and of the scores
    going: Number


def intercept_force(rows: Rows, mix: Array) -> Array:
    """Σ mix, in the shape of the intercept."""
    return rows.per_class(mix) if isinstance(rows, JointRows) else rows.sum(mix)


def _noise(rows: Rows, load: Load, ridge: Array, rates: Array) -> Array:
    """The squared steps, of the weights and of the scores, that rounding alone can cause.

    Where the forces cancel, all steps are of that size, and none is small beside the longest.
    """
    xp, forces, reach = rows.xp, load.forces, column_reach(rows)
    mass = rows.sum(xp.abs(forces.scores) + load.stiffness * xp.abs(rates + forces.dual))
    move = _ROUNDINGS * load.free * (xp.abs(forces.coef) + reach * mass) / ridge
    lift = _ROUNDINGS * mass / xp.maximum(rows.sum(load.stiffness), 1e-100)
    return xp.stack([rows.dot(move, move), rows.dot(move, reach) ** 2 + rows.present * lift**2])


def _by_multipliers(
    rows: Rows, problem: LinearProblem, load: Load, negligible: tuple[Number, Number]
) -> tuple[Response, Number]:
    xp, l2, forces, free = rows.xp, problem.penalty.l2, load.forces, load.free
    make = GroupSystem if is_group(rows) else system_of
    system = make(rows, load.stiffness, problem.method.fit_intercept)
    ridge, damping = xp.zeros(rows.width) + l2, 0.0
    if problem.penalty.corners is not None:
        along = xp.where(system.diagonal + l2 > 0, system.diagonal + l2, 1)
        damping = (l2 == 0) * _DAMPING * along
        ridge = xp.where(free, l2 + damping, _HELD * along)
    rigid = rows.sum(load.corner.astype(float)) > 0
    if isinstance(system, GroupSystem):
        solve, iterates = system.solver(ridge), False
    else:
        solve, iterates = precise_solver(rows, system, ridge, rigid=rigid)
    refined = rigid | (l2 == 0) | (not iterates)  # Conjugate gradients check their own residual.

    def resisted(state: _State) -> Array:
        """The change in c·β."""
        strain = state.rates + forces.dual
        if isinstance(rows, JointRows):
            return state.multipliers - rows.resistance(load.stiffness, strain)
        return state.multipliers - load.stiffness * strain

    def pulled(mix: Array, state: _State) -> Array:
        return rows.products(None, mix)[1] - l2 * state.change.coef

    def step(index: Number, state: _State) -> _State:
        mix = forces.scores + resisted(state)
        push = forces.intercept + intercept_force(rows, mix)
        move = free * solve(free * system.reduced(state.force + pulled(mix, state), push))
        lift = system.lift(move) + system.give(push)
        rates = rows.products(Model(move, lift), None)[0]
        lengths = xp.stack([rows.dot(move, move), rows.sum(rates * rates)])
        longest = xp.maximum(state.longest, lengths)
        change = Model(state.change.coef + move, state.change.intercept + lift)
        least = xp.maximum(_TOLERANCE[iterates] ** 2 * longest, (index >= _REFINEMENTS) * noise)
        going = refined & (lengths > least).any(0)
        new = _State(
            change, state.rates + rates, state.multipliers, state.force, move, longest, going
        )
        new = new._replace(multipliers=load.corner * resisted(new))
        if problem.penalty.corners is None:
            return new
        # Nothing resists the part of the force that points along a set of optima, so it is dropped.
        turn = move - state.last
        sliding = going & (l2 == 0) & (rows.dot(turn, turn) < _SAME**2 * lengths[0])
        return rows.choose(sliding, first._replace(force=state.force - damping * move), new)

    given = Model(xp.where(free, 0, forces.coef), xp.zeros_like(forces.intercept))
    rates = per_row(rows) if problem.penalty.corners is None else rows.products(given, None)[0]
    noise = xp.where(rigid, 0, _noise(rows, load, ridge, rates))
    longest = xp.stack([length + 0 * l2 for length in negligible]) / _TOLERANCE[iterates] ** 2
    first = _State(
        given, rates, per_row(rows), forces.coef, 0 * given.coef, longest, xp.asarray(True)
    )
    end, _ = rows.repeat(
        lambda loop: loop[0].going & (loop[1] < _MOST_STEPS[iterates]),
        lambda index, loop: (step(index, loop[0]), loop[1] + 1),
        (first, 0),
    )
    dual, coef = xp.where(load.corner, end.multipliers, resisted(end)), end.change.coef
    if problem.penalty.corners is not None:
        coef = xp.where(free, coef, pulled(forces.scores + dual, end))
    found = ~end.going & xp.isfinite(end.longest.sum(0))
    return Response(coef, end.change.intercept, end.rates, dual), found


def respond(
    rows: Rows, problem: LinearProblem, load: Load, negligible: tuple[Number, Number] = (0.0, 0.0)
) -> tuple[Response, Number]:
    """The response, and whether it was found.

    The multipliers settle slowly where rows on a corner are nearly dependent. Stiffer corners mend
    that at the price of digits, so they are only tried in turn.

    Args:
        negligible: Squared lengths of a step of the weights and of the scores that end the search.
    """
    xp, cornered = rows.xp, rows.sum(load.corner.astype(float)) > 0

    def attempt(index: Number, _: object) -> tuple[Response, Number, Number]:
        stiffness = xp.where(load.corner, _STIFFER ** xp.asarray(index, float), 1) * load.stiffness
        response, found = _by_multipliers(
            rows, problem, replace(load, stiffness=stiffness), negligible
        )
        return response, found, cornered & ~found & (index + 1 < _STIFFNESSES)

    return rows.repeat(
        lambda state: state[2], attempt, (load.forces, xp.bool_(False), xp.bool_(True))
    )[:2]


def answer_load(rows: Rows, problem: LinearProblem, load: Load) -> Response:
    """The response as a backend returns it, which is NaN if it was not found."""
    xp, forces = rows.xp, load.forces
    load = replace(load, forces=replace(forces, intercept=as_intercept(rows, forces.intercept)))
    response, found = respond(rows, problem, load)
    response = replace(response, intercept=from_intercept(rows, response.intercept))
    dtype = np.float32 if problem.method.float32 else np.float64
    return jax.tree.map(lambda part: xp.asarray(xp.where(found, part, xp.nan), dtype), response)

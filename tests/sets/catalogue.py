"""One instance of every set, with the same set written for cvxpy."""

from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import optax

from ssmd_jax import sets


class Case(NamedTuple):
    set: Any
    constraints: Any
    shape: tuple = (6,)
    iterative: bool = False


rng = np.random.default_rng(0)
LOWER, UPPER = -rng.uniform(0.1, 1, 6), rng.uniform(0.1, 1, 6)
WEIGHTS = np.array([1.0, -2.0, 0.0, 0.5, 3.0, -0.1])
MATRIX, OFFSET = rng.normal(size=(3, 6)), rng.normal(size=3)
FACES, LEVELS = rng.normal(size=(9, 6)), rng.uniform(0.1, 1, 9)
ROWS, COLUMNS = np.array([0.2, 0.3, 0.5]), np.array([0.1, 0.2, 0.3, 0.4])
TOTALS = np.array([1.0, 2.0, 0.5])
CENTRE = np.array([0.3, 0.0, 0.1, 0.25, 0.15, 0.2])
CENTRES = rng.normal(size=(3, 4))


def halves(z):
    """The two matrices of a stack."""
    return z[0], z[1]


CASES = {
    "box": Case(sets.Box(LOWER, UPPER), lambda z: [z >= LOWER, z <= UPPER]),
    "positive box": Case(sets.Box(0.1, 1 + UPPER), lambda z: [z >= 0.1, z <= 1 + UPPER]),
    "orthant": Case(sets.NonNegative(), lambda z: [z >= 0]),
    "linf": Case(sets.LinfBall(0.5), lambda z: [cp.abs(z) <= 0.5]),
    "simplex": Case(sets.Simplex(2.0), lambda z: [z >= 0, cp.sum(z) == 2]),
    "simplex rows": Case(
        sets.Simplex(TOTALS, axis=1), lambda z: [z >= 0, cp.sum(z, axis=1) == TOTALS], (3, 4)
    ),
    "capped": Case(sets.CappedSimplex(1.5, 0.6), lambda z: [z >= 0, z <= 0.6, cp.sum(z) <= 1.5]),
    "capped exact": Case(
        sets.CappedSimplex(1.5, UPPER, exact=True), lambda z: [z >= 0, z <= UPPER, cp.sum(z) == 1.5]
    ),
    "capped columns": Case(
        sets.CappedSimplex(1.0, 0.6, axis=0),
        lambda z: [z >= 0, z <= 0.6, cp.sum(z, axis=0) <= 1],
        (3, 4),
    ),
    "section": Case(
        sets.BoxSection(LOWER, UPPER, WEIGHTS, 0.3),
        lambda z: [z >= LOWER, z <= UPPER, WEIGHTS @ z == 0.3],
    ),
    "halfspace": Case(sets.Halfspace(WEIGHTS, -0.2), lambda z: [WEIGHTS @ z <= -0.2]),
    "hyperplane": Case(sets.Hyperplane(WEIGHTS, 0.7), lambda z: [WEIGHTS @ z == 0.7]),
    "l1": Case(sets.L1Ball(1.5), lambda z: [cp.norm1(z) <= 1.5]),
    "l1 rows": Case(sets.L1Ball(TOTALS, axis=-1), lambda z: [cp.norm(z, 1, 1) <= TOTALS], (3, 4)),
    "l2": Case(sets.L2Ball(1.5), lambda z: [cp.norm2(z) <= 1.5]),
    "l2 rows": Case(sets.L2Ball(1.0, axis=1), lambda z: [cp.norm(z, 2, 1) <= 1], (3, 4)),
    "centred linf": Case(
        sets.LinfBall(UPPER, centre=CENTRE), lambda z: [cp.abs(z - CENTRE) <= UPPER]
    ),
    "centred l1": Case(sets.L1Ball(1.5, centre=CENTRE), lambda z: [cp.norm1(z - CENTRE) <= 1.5]),
    "centred l2": Case(sets.L2Ball(1.5, centre=CENTRE), lambda z: [cp.norm2(z - CENTRE) <= 1.5]),
    "centred l2 rows": Case(
        sets.L2Ball(TOTALS, axis=1, centre=CENTRES),
        lambda z: [cp.norm(z - CENTRES, 2, 1) <= TOTALS],
        (3, 4),
    ),
    "simplex planes": Case(
        sets.Simplex(TOTALS[:2], axis=(-1, 0)),
        lambda z: [z >= 0, cp.sum(z[:, 0]) == TOTALS[0], cp.sum(z[:, 1]) == TOTALS[1]],
        (2, 2, 3),
    ),
    "monotone": Case(sets.Monotone(), lambda z: [z[:-1] <= z[1:]]),
    "falling columns": Case(sets.Monotone(0, False), lambda z: [z[:-1] >= z[1:]], (4, 3)),
    "affine": Case(sets.Affine(MATRIX, OFFSET), lambda z: [MATRIX @ z == OFFSET]),
    "psd": Case(sets.PSDCone(), lambda z: [z == z.T, z >> 0], (3, 3)),
    "spectraplex": Case(
        sets.Spectraplex(2.0), lambda z: [z == z.T, z >> 0, cp.trace(z) == 2], (3, 3)
    ),
    "nuclear": Case(sets.NuclearBall(1.5), lambda z: [cp.normNuc(z) <= 1.5], (3, 4)),
    "spectral": Case(sets.SpectralBall(1.5), lambda z: [cp.sigma_max(z) <= 1.5], (3, 4)),
    "spectral stack": Case(
        sets.SpectralBall(1.5), lambda z: [cp.sigma_max(m) <= 1.5 for m in halves(z)], (2, 3, 2)
    ),
    "spectraplex stack": Case(
        sets.Spectraplex(2.0),
        lambda z: [c for m in halves(z) for c in (m == m.T, m >> 0, cp.trace(m) == 2)],
        (2, 3, 3),
    ),
    "custom": Case(
        sets.Custom(optax.projections.projection_simplex, args=(2.0,)),
        lambda z: [z >= 0, cp.sum(z) == 2],
    ),
    "box and halfspace": Case(
        sets.Intersection(sets.Box(LOWER, UPPER), sets.Halfspace(WEIGHTS, 0.1), sets.LinfBall(0.6)),
        lambda z: [z >= LOWER, z <= UPPER, WEIGHTS @ z <= 0.1, cp.abs(z) <= 0.6],
    ),
    "orthant and l1": Case(
        sets.Intersection(sets.L1Ball(1.0), sets.NonNegative()), lambda z: [z >= 0, cp.sum(z) <= 1]
    ),
    "orthant and l2": Case(
        sets.Intersection(sets.NonNegative(), sets.L2Ball(1.0)),
        lambda z: [z >= 0, cp.norm2(z) <= 1],
    ),
    "product": Case(sets.Product(sets.L1Ball(1.5)), lambda z: [cp.norm1(z) <= 1.5]),
    "dykstra": Case(
        sets.Intersection(sets.L2Ball(1.0), sets.Box(LOWER, UPPER), sets.L1Ball(1.8)),
        lambda z: [cp.norm2(z) <= 1, z >= LOWER, z <= UPPER, cp.norm1(z) <= 1.8],
        iterative=True,
    ),
    "flat sides": Case(
        sets.Intersection(
            sets.L1Ball(1.2),
            sets.Box(LOWER, UPPER),
            sets.Hyperplane(WEIGHTS, 0.7),
            sets.Polyhedron(FACES[:3], LEVELS[:3]),
        ),
        lambda z: [
            cp.norm1(z) <= 1.2,
            z >= LOWER,
            z <= UPPER,
            WEIGHTS @ z == 0.7,
            FACES[:3] @ z <= LEVELS[:3],
        ],
        iterative=True,
    ),
    "turnover": Case(
        sets.Intersection(sets.Simplex(), sets.L1Ball(0.5, centre=CENTRE + 0.01)),
        lambda z: [z >= 0, cp.sum(z) == 1, cp.norm1(z - CENTRE - 0.01) <= 0.5],
        iterative=True,
    ),
    "orthant and centred l2": Case(
        sets.Intersection(sets.NonNegative(), sets.L2Ball(1.0, centre=CENTRE)),
        lambda z: [z >= 0, cp.norm2(z - CENTRE) <= 1],
        iterative=True,
    ),
    "polyhedron": Case(
        sets.Polyhedron(FACES, LEVELS), lambda z: [FACES @ z <= LEVELS], iterative=True
    ),
    "transport": Case(
        sets.Transport(ROWS, COLUMNS),
        lambda z: [z >= 0, cp.sum(z, axis=1) == ROWS, cp.sum(z, axis=0) == COLUMNS],
        (3, 4),
        iterative=True,
    ),
}

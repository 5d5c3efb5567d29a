import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ssmd_jax as sj
from ssmd_jax import penalties, sets
from tests.helpers import assert_differentiable, quick_jit, solve
from tests.sets.catalogue import CASES, Case

EACH = np.array([0.0, 0.2, 1.0, 0.4, 3.0, 0.1])
SETS = {None: Case(None, lambda z: []), **CASES}
SETS["l2 matrix"] = Case(sets.L2Ball(1.0), lambda z: [cp.norm(z, "fro") <= 1])
ENTRYWISE = [None, "box", "positive box", "orthant", "linf", "simplex", "capped", "l1"]
PENALTIES = {
    "l1": (penalties.L1(EACH), lambda z: EACH @ cp.abs(z), [*ENTRYWISE, "l2"]),
    "net": (
        penalties.ElasticNet(0.5, 2.0),
        lambda z: 0.5 * cp.norm1(z) + cp.sum_squares(z),
        [*ENTRYWISE, "l2"],
    ),
    "uneven net": (
        penalties.ElasticNet(0.5, EACH),
        lambda z: 0.5 * cp.norm1(z) + EACH @ cp.square(z) / 2,
        ENTRYWISE,
    ),
    "group": (
        penalties.GroupLasso(2.0, axis=1),
        lambda z: 2 * cp.sum(cp.norm(z, 2, 1)),
        [None, "orthant", "l2 rows", "l2 matrix"],
    ),
}


@pytest.mark.parametrize(("name", "where"), [(n, w) for n, p in PENALTIES.items() for w in p[2]])
def test_prox_and_value_agree_with_cvxpy(name, where, x64, strict):
    (penalty, expression, _), case = PENALTIES[name], SETS[where]
    shape = (3, 4) if name == "group" else (6,)
    both = quick_jit(lambda x, z: (penalty.prox(x, 0.7, case.set), penalty.value(z)))
    for x in np.random.default_rng(0).normal(size=(2, *shape)) * 1.5:
        z = cp.Variable(shape)
        solve(0.7 * expression(z) + cp.sum_squares(z - x) / 2, case.constraints(z))
        point, value = both(x, z.value)
        assert_allclose(point, z.value, atol=2e-5)
        assert float(value) == pytest.approx(expression(z).value)


@pytest.mark.parametrize(("name", "where"), [("uneven net", "simplex"), ("group", "orthant")])
def test_prox_differentiates_in_the_point_and_the_stepsize(name, where, x64):
    x, direction, probe = np.random.default_rng(1).normal(size=(3, 2, 6))

    def along(t):
        return jnp.vdot(probe, PENALTIES[name][0].prox(x + t * direction, 0.2 + t, SETS[where].set))

    assert_differentiable(along)


def test_the_iterate_has_the_lasso_zeros_exactly():
    target = jnp.array([2.0, 0.3, -0.1, -1.5])
    optimizer = sj.ssmd(sj.stepsizes.tseng(1.0), penalty=penalties.L1(0.5))
    result = sj.minimize(
        lambda x, key: jnp.sum((x - target) ** 2) / 2,
        jnp.ones(4),
        optimizer,
        key=jax.random.key(0),
        num_steps=50,
    )
    assert_allclose(result.params, [1.5, 0, 0, -1], rtol=1e-6)
    assert (result.average != 0).all()


@pytest.mark.parametrize(
    "arguments",
    [
        {"penalty": penalties.L1(1.0), "constraint": sets.Hyperplane(1.0, 1.0)},
        {"penalty": penalties.ElasticNet(1.0, EACH), "constraint": sets.L2Ball(1.0)},
        {"penalty": penalties.GroupLasso(1.0, axis=0), "constraint": sets.Box(0, 1)},
        {"penalty": penalties.L1(1.0), "mirror": sj.mirrors.Entropy()},
        {"penalty": penalties.L1(1.0), "stepsize": sj.stepsizes.dog()},
    ],
)
def test_an_unsupported_pair_is_refused_at_construction(arguments):
    with pytest.raises(ValueError, match=r"penalty.value\(params\)"):
        sj.ssmd(**{"stepsize": 1.0, **arguments})

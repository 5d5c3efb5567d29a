"""`lagrangian` beside gradient ascent on the multipliers, and the zeros of `constrain`."""

import functools
import importlib.util
from typing import Any, NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import problems
from measure import brief, race, row, show, table
from sklearn.linear_model import LogisticRegression
from studies import letters

import ssmd_jax as sj

KEY = jax.random.key(0)
UNITS = [(1.0, 1.0), (1e-3, 1.0), (1e3, 1.0), (1.0, 1e-3), (1.0, 1e3)]  # of the loss and the levels
ASCENTS = [1e-4, 1e-3, 1e-2, 1e-1, 1.0]
PLAIN, RATE = 1e-2, 0.03


class Problem(NamedTuple):
    """Minimise the first of squares·x² + slopes·x + constants, with the others at most 0."""

    squares: Any
    slopes: Any
    constants: Any

    def values(self, x):
        return self.squares @ x**2 + self.slopes @ x + self.constants

    @functools.cache  # noqa: B019
    def optimum(self):
        values = self.values(x := cp.Variable(self.slopes.shape[1]))
        cp.Problem(cp.Minimize(values[0]), [values[1:] <= 0]).solve(cp.CLARABEL)
        return self.values(x.value)

    def error(self, x):
        """The largest of the relative error in the loss and the errors in the levels."""
        errors = abs(self.values(np.asarray(x, float)) - self.optimum())
        return np.nan_to_num(max(errors[0] / abs(self.optimum()[0]), *errors[1:]), nan=np.inf)

    __hash__ = object.__hash__


def convex_problems():
    rng = np.random.default_rng(1)
    faces, limits = rng.normal(size=(15, 5)) / 2, np.r_[0, -np.ones(15)]
    slopes, flat = np.r_[[-rng.random(15) @ faces / 3], faces], np.zeros((16, 5))
    yield (
        "A quadratic program",
        Problem(np.r_[[np.geomspace(0.01, 0.2, 5)], flat[1:]], slopes, limits),
    )
    yield "A linear program", Problem(flat, slopes, limits)
    squares = np.array([[1.0, 1, 2, 1], [1, 1, 1, 1], [1, 2, 1, 2], [2, 1, 1, 0]])
    slopes = np.array([[-5.0, -5, -21, 7], [1, -1, 1, -1], [-1, 0, 0, -1], [2, -1, 0, -1]])
    yield "Rosen and Suzuki", Problem(squares, slopes, np.array([0.0, -8, -10, -5]))


def ends(problem, steps):
    """Functions of the units: the ends with `lagrangian`, and with ascent at a stepsize."""
    adam, start = optax.adam(optax.cosine_decay_schedule(RATE, steps)), 0 * problem.slopes[0]

    def ours(units):
        return sj.minimize(
            lambda x, key: units[0] * problem.values(x)[0],
            start,
            adam,
            inequalities=lambda x, key: units[1] * problem.values(x)[1:],
            key=KEY,
            num_steps=steps,
        ).params

    def ascent(units, stepsize):
        def step(_, carry):
            x, state, prices = carry
            weights = jnp.concatenate([units[0][None], units[1] * prices])
            updates, state = adam.update(jax.grad(lambda x: weights @ problem.values(x))(x), state)
            prices = jnp.maximum(prices + stepsize * units[1] * problem.values(x)[1:], 0)
            return x + updates, state, prices

        x = jnp.asarray(start)
        return jax.lax.fori_loop(
            0, steps, step, (x, adam.init(x), jnp.zeros(len(problem.slopes) - 1))
        )[0]

    return jax.jit(ours), jax.jit(ascent)


def with_cooper(problem, steps, units, *, stepsize):
    """Cooper's PI controller, with as much proportional gain as 100 steps of its integral gain."""
    import cooper
    import torch

    tensors = Problem(*map(torch.tensor, problem))

    class Constrained(cooper.ConstrainedMinimizationProblem):
        def __init__(self):
            super().__init__()
            multiplier = cooper.multipliers.DenseMultiplier(len(problem.slopes) - 1, dtype=x.dtype)
            self.levels = cooper.Constraint(cooper.ConstraintType.INEQUALITY, multiplier=multiplier)

        def compute_cmp_state(self):
            values = tensors.values(x)
            levels = cooper.ConstraintState(violation=units[1] * values[1:])
            return cooper.CMPState(units[0] * values[0], {self.levels: levels})

    x = torch.zeros(problem.slopes.shape[1], dtype=torch.float64, requires_grad=True)
    constrained, adam = Constrained(), torch.optim.Adam([x], RATE)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(adam, steps)
    dual = cooper.optim.nuPI(constrained.dual_parameters(), stepsize, Kp=100.0, maximize=True)
    optimizer = cooper.optim.SimultaneousOptimizer(constrained, adam, dual)
    for _ in range(steps):
        optimizer.roll()
        schedule.step()
    return x.detach().numpy()


def accuracy(steps, shrink):
    columns = "`lagrangian`", f"Ascent at {PLAIN}", "Ascent, tuned once", "Cooper, tuned once"
    table(
        f"The error after {steps} steps of Adam: as given, and the worst of five units",
        "Problem",
        *columns,
    )
    for name, problem in list(convex_problems())[: None if shrink == 1 else 1]:
        ours, ascent = ends(problem, steps)

        def tuned(end, problem=problem):
            best = min(ASCENTS, key=lambda size: problem.error(end(UNITS[0], stepsize=size)))
            return functools.partial(end, stepsize=best)

        methods = [ours, functools.partial(ascent, stepsize=PLAIN), tuned(ascent)]
        if shrink == 1 and importlib.util.find_spec("cooper"):
            methods.append(tuned(functools.cache(functools.partial(with_cooper, problem, steps))))
        errors = [[problem.error(end(units)) for units in UNITS] for end in methods]
        row(name, *(f"{brief(each[0])}, {brief(max(each))}" for each in errors))
        assert shrink > 1 or max(errors[0]) < 1e-3


def training(width, batch_size, steps, *, linked):
    """Adam on an MLP with caps on the losses of two groups of classes."""
    _, X, y = letters()
    optimizer = optax.chain(sj.lagrangian(2) if linked else optax.identity(), optax.adam(1e-3))

    def step(carry, first):
        params, state, prices = carry
        rows, labels = (jax.lax.dynamic_slice_in_dim(a, first, batch_size) for a in (X, y))

        def objective(params):
            logits = jax.nn.relu(rows @ params[0] + params[1]) @ params[2] + params[3]
            losses = optax.softmax_cross_entropy_with_integer_labels(logits, labels)
            levels = jnp.stack(
                [((losses - 1) * group).mean() for group in (labels < 5, labels > 20)]
            )
            return losses.mean() + prices @ levels, levels

        grads, levels = jax.grad(objective, has_aux=True)(params)
        updates, state = optimizer.update(grads, state, params, levels=levels)
        prices = sj.multipliers(state) if linked else jnp.maximum(prices + PLAIN * levels, 0)
        return (optax.apply_updates(params, updates), state, prices), None

    start = [jax.random.normal(KEY, s) / 4 for s in [(16, width), (width,), (width, 26), (26,)]]
    firsts = np.arange(steps) * batch_size % (len(y) - batch_size)
    run = jax.jit(lambda p: jax.lax.scan(step, (p, optimizer.init(p), jnp.zeros(2)), firsts)[0])
    return lambda: run(start)


def overhead(shrink):
    steps = 4000 // shrink
    table("A step of an MLP", "Width", "Batch", "With `lagrangian`", "With plain ascent", "Ratio")
    for sizes in [(32, 64), (128, 64), (128, 256), (512, 256)][: None if shrink == 1 else 1]:
        ours, plain = race(
            *(training(*sizes, steps, linked=flag) for flag in (True, False)), rounds=11
        )
        row(
            *sizes,
            show(ours.warm / steps),
            show(plain.warm / steps),
            f"{ours.warm / plain.warm:.2f}",
        )


def logistic(w, key, X, y):
    return jax.nn.softplus(-y * (X @ w)).mean()


def zeros(steps):
    schedule = functools.partial(optax.cosine_decay_schedule, decay_steps=steps)
    optimizers = {
        "`constrain(adam)`": lambda l1: sj.constrain(optax.adam(schedule(0.01)), penalty=l1),
        "`constrain(sgd)`": lambda l1: sj.constrain(optax.sgd(schedule(0.3)), penalty=l1),
        "Plain `ssmd`": lambda l1: sj.ssmd(schedule(0.3), penalty=l1),
    }
    title = f"Nonzeros and excess objective after {steps:,} batches of 32"
    table(title, "Data", "L1", "The optimum's nonzeros", *optimizers)
    for name, strength in [("dna.scale", 1e-2), ("dna.scale", 1e-3), ("a9a", 3e-3), ("a9a", 5e-4)]:
        if not (data := problems.public(name)):
            continue
        X, y = data[0].toarray(), np.where(data[1] == 1, 1.0, -1.0)
        options = {"solver": "liblinear", "fit_intercept": False, "tol": 1e-6, "random_state": 0}
        best = (
            LogisticRegression(l1_ratio=1, C=1 / (strength * len(y)), **options).fit(X, y).coef_[0]
        )
        options = {"key": KEY, "num_steps": steps, "args": (X, y), "batch_size": 32}
        found = [
            sj.minimize(logistic, 0 * best, make(sj.penalties.L1(strength)), **options).params
            for make in optimizers.values()
        ]
        weights = np.array([best, *found], float)
        values = np.logaddexp(0, -y * (weights @ X.T)).mean(1) + strength * abs(weights).sum(1)
        counts, excess = np.count_nonzero(weights, axis=1), values / values[0] - 1
        row(name, strength, counts[0], *(f"{counts[i]}, {brief(excess[i])}" for i in (1, 2, 3)))


def run(shrink):
    accuracy(8000 // shrink, shrink)
    overhead(shrink)
    if shrink == 1:
        zeros(50_000)

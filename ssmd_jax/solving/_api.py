"""`solve`: check the arguments, start the compiled search, and say how it ended."""

import contextlib
import functools
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from ssmd_jax import mirrors, penalties, sets
from ssmd_jax._core import checks, floats
from ssmd_jax._core.compiling import compiled, is_tiny
from ssmd_jax._core.progress_bar import ProgressBar
from ssmd_jax._core.value import Number, PyTree
from ssmd_jax.solving._choice import METHODS, methods_for
from ssmd_jax.solving._finish import finish
from ssmd_jax.solving._flat_problem import FlatProblem, Function, Sample, accepts, flat, reads
from ssmd_jax.solving._no_derivative import without_derivative
from ssmd_jax.solving._rounds import run
from ssmd_jax.solving._safe_max import with_safe_max
from ssmd_jax.solving._search import Goal, Search
from ssmd_jax.solving._solution import DIVERGED, Solution
from ssmd_jax.transforms import mirror_step

_FEW_PARAMS = 16  # With more, the steps may take longer than their compilation, whatever the loss.


class _SearchShape(NamedTuple):
    """What fixes the shape of the compiled search.

    Attributes:
        parts: The tree structure of the set, the mirror and the penalty.
        curved: Whether `strong_convexity` may be positive.
    """

    method: str
    batch_size: int | None
    exact: bool
    curved: bool
    progress: bool
    parts: jax.tree_util.PyTreeDef


class _Diagnostics(NamedTuple):
    """What calls for an error or a warning. If all is `fine`, the rest is never fetched."""

    fine: jax.Array
    projected: jax.Array
    start_value: jax.Array
    start_levels: jax.Array
    used_key: jax.Array


def _check_outputs(problem: FlatProblem, x: jax.Array, key: jax.Array) -> None:
    arguments = problem.unravel(x), key, *problem.args
    value = jax.eval_shape(lambda: problem.loss(*arguments))
    if getattr(value, "shape", None) != ():
        got = f"an array of shape {value.shape}" if hasattr(value, "shape") else repr(value)
        raise TypeError(
            f"loss must return one number, got {got}. Return the mean over the rows, and nothing "
            "beside it."
        )
    if (inequalities := problem.inequalities) is None:
        return
    levels = jax.eval_shape(lambda: inequalities(*arguments))
    entries = levels if isinstance(levels, list | tuple) else [levels]
    if not all(hasattr(entry, "dtype") and entry.dtype != bool for entry in entries):
        raise TypeError(
            f"inequalities must return an array of numbers that are to be at most 0, got {levels}. "
            "For a ≤ b, return a - b."
        )
    whole, batch = (
        jax.eval_shape(lambda s=s: problem.evaluate(x, s)[1]).size
        for s in (Sample(key, problem.args), problem.draw(key, jnp.zeros((), jnp.int32)))
    )
    if whole != batch:
        raise ValueError(
            f"inequalities returns {whole} entries on all rows and {batch} on a batch. Return "
            "means over the rows, or leave out batch_size."
        )


def _flattened(
    functions: tuple[Function, Function | None],
    settings: _SearchShape,
    params: PyTree,
    key: jax.Array,
    args: tuple[PyTree, ...],
    parts: tuple[sets.ConvexSet | None, penalties.Penalty | None],
    strong_convexity: Number,
) -> tuple[FlatProblem, jax.Array]:
    """The problem, and its start as one vector."""
    (loss, inequalities), (constraint, penalty), dtype = functions, parts, floats.work_dtype(params)
    x, unravel = ravel_pytree(jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), params))
    like, equalities = unravel(x), None
    if all(isinstance(p, sets.Affine | sets.Hyperplane | None) for p in sets.parts_of(constraint)):
        equalities = getattr(sets.polytope_of(constraint, like), "matrix", None)
    problem = FlatProblem(
        loss=loss,
        inequalities=inequalities,
        args=args,
        batch_size=settings.batch_size,
        constraint=constraint,
        penalty=penalty,
        unravel=unravel,
        size=x.size,
        dtype=x.dtype,
        exact=settings.exact,
        strong_convexity=jnp.asarray(strong_convexity, dtype) if settings.curved else None,
        enclosure=sets.enclosure_of(constraint, like),
        equalities=equalities,
    )
    _check_outputs(problem, x, key)
    if penalty is not None and not accepts(lambda: penalty.prox(like, 1.0, constraint)):
        whole = lambda p, *rest: loss(p, *rest) + penalty.value(p)  # noqa: E731
        problem = problem._replace(loss=whole, penalty=None)
    limits = inequalities and with_safe_max(inequalities)
    return problem._replace(loss=with_safe_max(problem.loss), inequalities=limits), x


def _depends_on_key(problem: FlatProblem, x: jax.Array, key: jax.Array) -> jax.Array:
    """Noise that multiplies the params does not show at zeros, so a second point is tried."""
    at_two = functools.partial(jax.vmap(problem.evaluate, (0, None)), jnp.stack([x, x + 1]))
    values = jax.lax.map(lambda k: flat(at_two(Sample(k, problem.args))), jax.random.split(key))
    return (jnp.abs(values[0] - values[1]) > 0).any()


def _search(
    functions: tuple[Any, ...],
    settings: _SearchShape,
    params: PyTree,
    key: jax.Array,
    args: tuple[PyTree, ...],
    numbers: list[Number | None],
    goal: Goal,
    strong_convexity: Number,
) -> tuple[Solution, _Diagnostics]:
    loss, inequalities, *objects = functions
    leaves = [objects.pop(0) if number is None else number for number in numbers]
    constraint, mirror, penalty = jax.tree.unflatten(settings.parts, leaves)
    problem, x = _flattened(
        (loss, inequalities), settings, params, key, args, (constraint, penalty), strong_convexity
    )
    program = jax.make_jaxpr(lambda key: problem.evaluate(x, Sample(key, args)))(key).jaxpr
    keyed = reads(program, program.invars[0])
    problem = problem._replace(noisy=keyed and not settings.exact)
    start_key = run_key = finish_key = key
    if keyed or problem.stochastic:
        start_key, run_key, finish_key = jax.random.split(key, 3)
    search, used_key = Search.at(problem, x, start_key), jnp.array(False)
    x, value, levels = search.best
    if keyed and settings.exact:
        used_key = _depends_on_key(problem, x, start_key)
        search = search._replace(status=jnp.where(used_key, DIVERGED, search.status))
    goal = Goal(*map(jnp.asarray, goal, (x.dtype, x.dtype, jnp.int32)))
    bar = ProgressBar() if settings.progress else None
    for method in methods_for(settings.method, problem, mirror):
        search = run(problem, method, goal, search.reopened(goal), run_key, bar)
    if bar is not None:
        jax.debug.callback(lambda _: bar.close(), search.num_steps)
    solution = finish(problem, penalty, goal, search, params, finish_key)
    projected = jnp.isfinite(x).all()
    return solution, _Diagnostics(
        projected & ~solution.in_doubt, projected, value, levels, used_key
    )


def _checked_batch_size(batch_size: int | None, args: tuple[PyTree, ...]) -> int | None:
    """None if a batch would be all the rows."""
    if batch_size is None:
        return None
    checks.whole("batch_size", batch_size, 1)
    shapes = {
        f"args{jax.tree_util.keystr(path)}": np.shape(leaf)
        for path, leaf in jax.tree.leaves_with_path(args)
    }
    rows = {shape[:1] for shape in shapes.values()}
    if len(rows) != 1 or rows & {(), (0,)}:
        got = ", ".join(f"{name} has shape {shape}" for name, shape in shapes.items())
        raise ValueError(
            "With batch_size, args must be arrays with the same number of rows, at least one, but "
            f"{got or 'it is empty'}. Let the loss close over anything that is not rows."
        )
    return int(batch_size) if batch_size < rows.pop()[0] else None


def _raise_or_warn(solution: Solution, diagnostics: _Diagnostics) -> None:
    solution, diagnostics = jax.device_get((solution._replace(params=None), diagnostics))
    if not diagnostics.projected:
        raise ValueError(
            "The start is not finite, or could not be projected onto the set. Check it for NaN, "
            "and that the set's constraints have a point in common."
        )
    at_start = {"loss": diagnostics.start_value, "inequalities": diagnostics.start_levels}
    for name, value in at_start.items():
        if not np.isfinite(value).all():
            raise ValueError(
                f"{name} is not finite at the start: got {value}. Check the data for NaN and "
                "infinity, and start where every term is defined, such as inside a logarithm's "
                "domain. A start outside the set is projected onto it first."
            )
    if diagnostics.used_key:
        raise ValueError(
            "exact=True promises that the loss and the inequalities ignore their key, but two keys "
            "gave different values. Leave out exact, or draw the noise once and pass it in args."
        )
    if message := solution.warning:
        warnings.warn(message, RuntimeWarning, stacklevel=3)


def _check_arguments(
    loss: Function,
    inequalities: Function | None,
    params: PyTree,
    args: tuple[PyTree, ...],
    penalty: penalties.Penalty | None,
    strong_convexity: Number,
    goal: Goal,
    method: str,
) -> None:
    if not callable(loss) or not (inequalities is None or callable(inequalities)):
        name, got = ("inequalities", inequalities) if callable(loss) else ("loss", loss)
        raise TypeError(f"{name} must be a function of (params, key, *args), got {got!r}.")
    if not isinstance(args, tuple | list):
        raise TypeError(f"args must be a tuple, got {type(args).__name__}. Write args=(data,).")
    checks.floating_params(params)
    if not any(np.size(leaf) for leaf in jax.tree.leaves(params)):
        raise ValueError("params has no entries. Pass a start with the shape of the solution.")
    checks.nonnegative_scalar("strong_convexity", strong_convexity)
    checks.nonnegative_scalar("tol", goal.tol)
    checks.nonnegative_scalar("atol", goal.atol)
    if not checks.is_traced(goal.max_steps):
        checks.whole("max_steps", goal.max_steps, 1)
    if penalty is not None:
        checks.follows("penalty", penalty, "prox", "penalties.L1(0.1)")
    if method not in METHODS:
        raise ValueError(f"method must be one of {METHODS}, got {method!r}.")


def _compiled_search(
    functions: tuple[Any, ...], settings: _SearchShape, arguments: tuple[Any, ...]
) -> tuple[Solution, _Diagnostics]:
    params, key, args, *_ = arguments

    def trial() -> None:
        wide = jax.tree.map(lambda leaf: jnp.asarray(leaf, floats.work_dtype(params)), params)
        for function in filter(None, functions[:2]):
            function(wide, key, *args)

    few = sum(map(np.size, jax.tree.leaves(params))) <= _FEW_PARAMS and is_tiny(arguments)
    search = functools.partial(compiled, _search, functions, settings)
    # An accelerator's default rounds a product to three digits, too few for a proof or a test.
    with jax.default_matmul_precision("highest"):
        # Under `grad` JAX refuses options, with no way to ask first. Any other error comes again.
        with contextlib.suppress(ValueError):
            return search(fast_compile=True, trial=trial if few else None)(*arguments)
        return search()(*arguments)


def solve(
    loss: Function,
    params: PyTree,
    *,
    key: jax.Array,
    args: tuple[PyTree, ...] = (),
    batch_size: int | None = None,
    exact: bool = False,
    constraint: sets.ConvexSet | None = None,
    mirror: mirrors.Mirror | None = None,
    penalty: penalties.Penalty | None = None,
    inequalities: Function | None = None,
    strong_convexity: Number = 0.0,
    tol: Number = 1e-3,
    atol: Number = 0.0,
    max_steps: int = 100_000,
    progress: bool = False,
    method: str = "auto",
) -> Solution:
    """Minimise a convex loss plus a penalty over a set, with no stepsize to choose.

    It stops once the gradients that it has seen bound the optimum closely enough. It is pure, so it
    works under `jit` and `vmap`, but it has no derivative. A second call with the same functions
    and shapes compiles nothing.

    Args:
        loss: `loss(params, key, *args)`, a scalar whose expectation is convex in the params.
        params: The start, any pytree of floats. It is projected onto the set. Half precision is
            widened for the run, and the result is rounded back and judged again.
        key: A JAX random key.
        args: Arrays for the loss and the inequalities.
        batch_size: The rows that a step sees, drawn with replacement from axis 0 of every array
            in `args`. The functions should then be means over the rows. None is all rows.
        exact: Your word that the loss and the inequalities, given all of `args`, ignore their
            key. Without it nothing is proven.
        constraint: A set from `sets`. None is the whole space.
        mirror: A mirror from `mirrors`. With None, the method learns a quadratic one.
        penalty: A penalty from `penalties`, with any set and mirror. The result has its zeros.
        inequalities: `inequalities(params, key, *args)`, an array. The expectation of each entry
            must be convex, and is to be at most 0.
        strong_convexity: A μ for which loss − μ/2·‖params‖² is convex. It allows a proof on any
            set. One above the truth makes the proof wrong.
        tol: The run is certified once `gap` ≤ `tol`·abs(`value`) + `atol` and the inequalities
            hold. Without a proof, it stalls once it seems to be as close.
        atol: See `tol`. Give it if the optimum may be near 0.
        max_steps: The most gradients to take. With "ssmd", each of eight stepsizes takes so many.
        progress: Show a progress bar, with the value and the gap.
        method: "lbfgs" for a smooth loss, "dilation" for one with kinks, "ssmd" for one with noise,
            or "auto" to choose among them.

    Returns:
        A `Solution`. If the run diverged, ran out of steps or stalled in doubt, its `in_doubt` is
        true, and outside `jit` its `warning` is issued.

    Raises:
        ValueError: If the loss is not finite at the start, or `exact` is seen to be untrue. Under
            `jit` the status is then "diverged", after no steps. Also if `method` cannot take the
            problem.
        TypeError: If a derivative of the result is used.

    >>> import jax, jax.numpy as jnp, ssmd_jax as sj
    >>> def loss(x, key):
    ...     return jnp.abs(x - jnp.array([0.25, 3.0])).sum()
    >>> box, key = sj.sets.Box(0.0, 1.0), jax.random.key(0)
    >>> solution = sj.solve(loss, jnp.zeros(2), key=key, constraint=box, exact=True)
    >>> print(solution.status, round(float(solution.value), 2))
    certified 2.0
    """
    goal = Goal(tol, atol, max_steps)
    _check_arguments(loss, inequalities, params, args, penalty, strong_convexity, goal, method)
    step = mirror_step(mirror, constraint)
    if constraint is None and isinstance(mirror, mirrors.Entropy):
        constraint = sets.NonNegative()

    # A set, mirror or penalty of the user's need not be a pytree. It then counts as a function.
    leaves, parts = jax.tree.flatten((constraint, mirror, penalty))
    objects = [leaf for leaf in leaves if not checks.is_numeric(leaf)]
    numbers = [leaf if checks.is_numeric(leaf) else None for leaf in leaves]
    settings = _SearchShape(
        method,
        _checked_batch_size(batch_size, tuple(args)),
        checks.flag("exact", exact),
        not checks.is_readable(strong_convexity) or float(strong_convexity) > 0,
        checks.flag("progress", progress),
        parts,
    )
    arguments = params, key, tuple(args), numbers, goal, strong_convexity
    solution, diagnostics = _compiled_search((loss, inequalities, *objects), settings, arguments)
    readable = checks.is_readable(solution, diagnostics)
    if readable and diagnostics.fine:
        return solution
    if not (readable and diagnostics.projected):
        jax.eval_shape(step.init, params)  # Only out here can an empty set read its own numbers.
    if not readable:
        return without_derivative(solution)
    _raise_or_warn(solution, diagnostics)
    return solution

"""`study`: check the arguments, and take each program through its runs."""

import contextlib
import functools
import itertools
import os
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from ssmd_jax._core import checks, host
from ssmd_jax._core.extras import import_extra
from ssmd_jax._core.value import PyTree
from ssmd_jax.studies import _grid
from ssmd_jax.studies._directory import Directory
from ssmd_jax.studies._grid import Grid, Setting
from ssmd_jax.studies._processes import failing_together, share
from ssmd_jax.studies._program import Program
from ssmd_jax.studies._results import Chunk, Results
from ssmd_jax.studies._study import Study
from ssmd_jax.studies._workers import run_program


def _typed(key: Any) -> jax.Array:
    if getattr(key, "dtype", None) == np.uint32 and key.ndim == 1:
        return jax.random.wrap_key_data(key)
    if isinstance(key, jax.Array) and host.is_key(key) and not key.ndim:
        return key
    raise TypeError(f"key must be one JAX random key, such as jax.random.key(0), got {key!r}.")


def _on_one_device(tree: PyTree, device: Any) -> PyTree:
    def moved(leaf: Any) -> jax.Array:
        if isinstance(leaf, jax.Array) and not leaf.is_fully_addressable:
            leaf = host.from_bits(host.to_host(leaf), leaf)
        return jax.device_put(leaf, device)

    return jax.tree.map(moved, tree)


def _check_args(args: tuple[PyTree, ...]) -> None:
    if not isinstance(args, tuple | list):
        raise TypeError(f"args must be a tuple, got {type(args).__name__}. Write args=(data,).")
    for path, leaf in jax.tree.leaves_with_path(args):
        if not checks.is_numeric(leaf):
            raise TypeError(
                f"args{jax.tree_util.keystr(path)} must be an array, got {type(leaf).__name__}. "
                "Convert it, or give it to run with functools.partial."
            )


def _devices(mesh: jax.sharding.Mesh | None) -> list[Any]:
    if mesh is None:
        return list(jax.device_put(0).devices())
    if not isinstance(mesh, jax.sharding.Mesh):
        raise TypeError(f"mesh must be a jax.sharding.Mesh, got {mesh!r}. See jax.make_mesh.")
    devices = list(mesh.devices.flat)
    processes = {device.process_index for device in devices}
    if processes != {jax.process_index()} and len(processes) != jax.process_count():
        raise ValueError("mesh must have devices of every process, or of this process alone.")
    return devices


@contextlib.contextmanager
def _blame(settings: list[Setting], position: int) -> Iterator[None]:
    """Name the setting in an error. The error keeps its type, and so whatever catches it."""
    try:
        yield
    except Exception as error:
        shown = settings[position].shown
        note = f"This was in the study's setting {_grid.title_of(shown)}."
        if isinstance(error, jax.errors.ConcretizationTypeError):
            note += " Its floats are traced. To branch on one, make it an int or a string."
        if shown and error.args == (str(error),):
            error.args = (f"{error}\n{note}",)
        if shown and note not in str(error):  # Some errors make their message from other things.
            error.add_note(note)
        raise


def _finished(settings: list[Setting], results: Results) -> Study:
    whole = np.flatnonzero(results.done.all(axis=1))
    tree = results.tree() if len(whole) == len(settings) else results.tree(whole)
    return Study([settings[i].shown for i in whole], tree)


def _trace(
    run: Callable[..., PyTree],
    settings: list[Setting],
    key: jax.Array,
    args: tuple[PyTree, ...],
    num_seeds: int,
) -> tuple[Results, Iterator[Program]]:
    """Room for the results, and the programs. All but the first are traced when they are due."""
    first, *others = _grid.groups_of(settings)
    with _blame(settings, first[0]):
        opening = Program(run, settings, first, key, args)
    results = Results(opening.shapes, len(settings), num_seeds)

    def later(members: np.ndarray) -> Program:
        with _blame(settings, members[0]):
            program = Program(run, settings, members, key, args)
            results.check(program.shapes)
        return program

    return results, itertools.chain([opening], map(later, others))


def _run_all(
    programs: Iterator[Program],
    settings: list[Setting],
    results: Results,
    devices: list[Any],
    chunk_size: int | None,
    store: Directory | None,
    progress: bool,
) -> None:
    bar, blame = None, functools.partial(_blame, settings)
    if progress:
        tqdm = import_extra("tqdm.auto", "progress").tqdm
        bar = tqdm(total=results.done.size, initial=np.count_nonzero(results.done), unit="run")

    def keep(chunk: Chunk, leaves: list[np.ndarray]) -> None:
        results.put(chunk, leaves)
        if store is not None:
            store.save(chunk, leaves, results.description)
        if bar is not None:
            bar.update(len(chunk.seeds))

    try:
        with failing_together(devices):
            for each in programs:
                run_program(each, results.done, devices, chunk_size, keep=keep, blame=blame)
        share(results, devices)
        if bar is not None:  # Other processes may have done the rest.
            bar.update(bar.total - bar.n)
    except BaseException as error:
        error.finished = _finished(settings, results)  # type: ignore[attr-defined]
        raise
    finally:
        if bar is not None:
            bar.close()


def study(
    run: Callable[..., PyTree],
    grid: Grid = None,
    *,
    key: jax.Array,
    num_seeds: int,
    args: tuple[PyTree, ...] = (),
    chunk_size: int | None = None,
    mesh: jax.sharding.Mesh | None = None,
    directory: str | os.PathLike[str] | None = None,
    progress: bool = False,
) -> Study:
    """Run a function at every setting of a grid, with many seeds for each.

    It compiles once for each combination of the settings that are not floats, and runs in chunks.
    The results do not depend on the chunks, the threads or the mesh, beyond rounding. It works on
    the host, so it cannot run under `jit`.

    Args:
        run: `run(key, *args, **setting)`, a pure function that returns a pytree of arrays.
        grid: A dict of each name's values, of which every combination runs. A dict in place of a
            list gives the values labels. A list of dicts is taken as the settings themselves.
        key: A JAX random key. Seed i gets `jax.random.fold_in(key, i)` at every setting.
        num_seeds: The runs at each setting.
        args: Arrays that all runs share.
        chunk_size: The runs that go side by side in one call. None chooses it.
        mesh: Devices to spread the chunks over. With several processes, all make the same call.
        directory: Where finished chunks are kept. A later call runs only what is not there.
        progress: Show a progress bar.

    Raises:
        Exception: Whatever `run` raises, with the setting named. Once runs have begun, an error or
            a `KeyboardInterrupt` has the attribute `finished`: a `Study` of the complete settings.

    >>> import jax, ssmd_jax as sj
    >>> def error(key, *, guess):
    ...     return (guess - 3 - jax.random.normal(key)) ** 2
    >>> found = sj.study(error, {"guess": [1.0, 3.0, 5.0]}, key=jax.random.key(0), num_seeds=100)
    >>> found.best()
    {'guess': 3.0}
    """
    if checks.is_traced(key, args, jax.device_put(0)):
        raise TypeError("study runs on the host, not under jit, vmap or grad. Use sweep there.")
    checks.whole("num_seeds", num_seeds, 1)
    if chunk_size is not None:
        checks.whole("chunk_size", chunk_size, 1)
    _check_args(args)
    settings = _grid.settings_of(grid)
    _grid.check_names(run, settings, len(args))

    with jax.set_mesh(None):  # Each run is on one device, whatever mesh the caller has set.
        devices = _devices(mesh)
        here = next(d for d in devices if d.process_index == jax.process_index())
        key, args = _on_one_device((_typed(key), tuple(args)), here)
        with failing_together(devices):
            store = None if directory is None else Directory(directory, settings, key, args)
            results, programs = _trace(run, settings, key, args, int(num_seeds))
            if store is None:  # Nothing would be kept, so a faulty setting is best found at once.
                programs = iter(list(programs))
            else:
                store.load(results)
        share(results, devices)
        _run_all(programs, settings, results, devices, chunk_size, store, progress)
    return _finished(settings, results)

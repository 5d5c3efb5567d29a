"""`run` at one combination of the settings that are not floats, as a function of a chunk.

`run` is traced once, whatever the size of the chunks and the number of devices.
"""

import functools
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr

from ssmd_jax._core import checks, host
from ssmd_jax._core.compiling import compiled
from ssmd_jax._core.value import PyTree
from ssmd_jax.studies._grid import Setting, compares_by_value, identity_of, is_float, may_change


class _Names(NamedTuple):
    """How each setting reaches `run`."""

    floats: tuple[str, ...]
    constants: tuple[tuple[str, Any, Hashable], ...]  # with the value, and its identity
    objects: tuple[str, ...]


def _one_run(
    given: tuple[Any, ...],
    names: _Names,
    key: jax.Array,
    seed: jax.Array,
    floats: jax.Array,
    args: tuple[PyTree, ...],
) -> PyTree:
    run, *objects = given
    setting = {name: value for name, value, _ in names.constants}
    setting |= dict(zip(names.objects, objects, strict=False))
    # Like a Python float, these take on the precision of the arrays that they meet.
    setting |= {name: jax.lax.full_like(0.0, floats[i]) for i, name in enumerate(names.floats)}
    result = run(jax.random.fold_in(key, seed), *args, **setting)
    for path, leaf in jax.tree.leaves_with_path(result):
        if not checks.is_numeric(leaf):
            raise TypeError(
                f"run must return arrays, but results{jax.tree_util.keystr(path)} is {leaf!r}. Of "
                "an Equinox model, return equinox.filter(model, equinox.is_array)."
            )
    return jax.tree.map(lambda leaf: host.bits_of(jnp.asarray(leaf)), result)


def _chunk_of_runs(
    given: tuple[Callable[..., PyTree]],
    _: None,
    key: jax.Array,
    seeds: jax.Array,
    floats: jax.Array,
    args: tuple[PyTree, ...],
) -> list[jax.Array]:
    def one(own: tuple[jax.Array, jax.Array]) -> list[jax.Array]:
        return jax.tree.leaves(given[0](key, *own, args))

    if len(seeds) == 1:  # XLA has faster kernels for arrays without the extra axis.
        return [leaf[None] for leaf in one((seeds[0], floats[0]))]
    # Under `vmap`, what an rbg key draws depends on the other keys.
    together = jax.lax.map if "rbg" in str(jax.random.key_impl(key)) else _vmapped
    return together(one, (seeds, floats))


def _vmapped(function: Callable[[PyTree], PyTree], operands: PyTree) -> PyTree:
    return jax.vmap(function)(operands)


class Program:
    """The runs of one group of settings.

    Attributes:
        members: The positions of its settings in the study.
        shapes: The shapes and dtypes of one run's results.
    """

    def __init__(
        self,
        run: Callable[..., PyTree],
        settings: list[Setting],
        members: np.ndarray,
        key: jax.Array,
        args: tuple[PyTree, ...],
    ) -> None:
        values = settings[members[0]].values
        floats = tuple(name for name in values if is_float(values[name]))
        rest = {name: value for name, value in values.items() if name not in floats}
        objects = {name: value for name, value in rest.items() if not compares_by_value(value)}
        constants = tuple((n, v, identity_of(v)) for n, v in rest.items() if n not in objects)
        # No program is remembered for what cannot be referred to weakly, such as `object()`.
        changeable = [object()] if any(map(may_change, rest.values())) else []
        given = (run, *objects.values(), *changeable)
        self._one = compiled(_one_run, given, _Names(floats, constants, tuple(objects)))
        self._chunk = compiled(_chunk_of_runs, (self._one,), None)
        self.members, self._key, self._args = members, key, args
        rows = [[settings[i].values[name] for name in floats] for i in members]
        self._floats = np.array(rows, jnp.result_type(float))
        self.shapes = jax.eval_shape(self._one, key, np.uint32(0), self._floats[0], args)

    def _operands(self, size: int) -> tuple[jax.ShapeDtypeStruct, jax.ShapeDtypeStruct]:
        floats = jax.ShapeDtypeStruct((size, self._floats.shape[1]), self._floats.dtype)
        return jax.ShapeDtypeStruct((size,), np.uint32), floats

    def jaxpr(self, size: int) -> Jaxpr:
        return self._chunk.trace(self._key, *self._operands(size), self._args).jaxpr.jaxpr

    def on(self, device: Any, size: int) -> "Runner":
        key, args = jax.device_put((self._key, self._args), device)
        lowered = self._chunk.lower(key, *self._operands(size), args)
        return Runner(self, lowered, size, key, args)

    def floats_at(self, settings: np.ndarray) -> np.ndarray:
        return self._floats[np.searchsorted(self.members, settings)]


class Runner:
    """A program on one device, for chunks of one size. Any thread may compile it and call it."""

    def __init__(
        self,
        program: Program,
        lowered: jax.stages.Lowered,
        size: int,
        key: jax.Array,
        args: tuple[PyTree, ...],
    ) -> None:
        self._program, self._lowered, self._size = program, lowered, size
        self._key, self._args = key, args
        # This setting of JAX belongs to the thread that makes it.
        self._precision = functools.partial(jax.enable_x64, jax.config.jax_enable_x64)  # type: ignore[attr-defined]

    def compile(self) -> int:
        """Compile it, and give the bytes that a call needs."""
        with self._precision():
            self._compiled = self._lowered.compile()
        memory = self._compiled.memory_analysis()
        return 0 if memory is None else memory.temp_size_in_bytes + memory.output_size_in_bytes

    def __call__(self, settings: np.ndarray, seeds: np.ndarray) -> list[np.ndarray]:
        """The leaves of the results. A short chunk is filled up with its own runs."""
        filled = np.arange(self._size) % len(seeds)
        operands = seeds[filled].astype(np.uint32), self._program.floats_at(settings[filled])
        with self._precision():
            leaves = self._compiled(self._key, *operands, self._args)
        return [np.asarray(leaf)[: len(seeds)] for leaf in leaves]

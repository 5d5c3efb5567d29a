"""A study's finished chunks on disk.

Each chunk is one file, `chunk-<digest>.npz`, which gets its name only when it is whole. It is read
without pickle, and holds these arrays:

- `header`: JSON with the `format_version`, the `key`, whether `x64` was on, a digest of `args`, the
  path, dtype and shape of each of the `results`, and the names of the chunk's `settings`.
- `setting` and `seed`: for each run, a position in those names, and its seed.
- `arr_0`, `arr_1`, ...: each leaf of the results, with the runs on axis 0.
"""

import json
import os
import tempfile
import warnings
import zipfile
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ssmd_jax._core.value import PyTree
from ssmd_jax.studies._grid import Setting
from ssmd_jax.studies._names import digest, name_of
from ssmd_jax.studies._results import Chunk, Results, difference

FORMAT_VERSION = 1
_REMEDY = "Repeat the call that made it, or choose a new directory."


class Directory:
    """The place where one key's runs are kept, whatever the grid and the number of seeds."""

    def __init__(
        self,
        path: str | os.PathLike[str],
        settings: list[Setting],
        key: jax.Array,
        args: tuple[PyTree, ...],
    ) -> None:
        self._names = list(map(name_of, settings))
        self._key = [str(jax.random.key_impl(key)), *jax.random.key_data(key).tolist()]
        self._x64 = np.dtype(jnp.result_type(float)).itemsize == 8
        self._args = digest(*jax.tree.leaves(args))
        if "://" in os.fspath(path):
            raise ValueError(f"directory must be a path on a mounted disk, got the URL {path}.")
        self._path = Path(path).expanduser().absolute()
        try:
            self._path.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=self._path).close()
        except OSError as error:
            raise type(error)(
                f"Cannot keep a study in {self._path}: {error.strerror}. Choose another directory."
            ) from error

    def save(self, chunk: Chunk, leaves: list[np.ndarray], description: list[str]) -> None:
        members, positions = np.unique(chunk.settings, return_inverse=True)
        header = {
            "format_version": FORMAT_VERSION,
            "key": self._key,
            "x64": self._x64,
            "args": self._args,
            "results": description,
            "settings": [self._names[i] for i in members],
        }
        index: dict[str, Any]
        index = {"header": json.dumps(header), "setting": positions, "seed": chunk.seeds}
        # What a kill leaves half written is overwritten, since the same chunk has the same name.
        unfinished = self._path / f"chunk-{digest(*index.values())}.unfinished"
        with unfinished.open("wb") as file:
            np.savez(file, *leaves, **index)
        unfinished.replace(unfinished.with_suffix(".npz"))

    def _check(self, header: dict[str, Any], description: list[str]) -> None:
        where = f"The study in {self._path}"
        if header.get("format_version") != FORMAT_VERSION:
            raise ValueError(
                f"{where} has format version {header.get('format_version')}, and this release "
                f"reads version {FORMAT_VERSION}. Upgrade ssmd_jax."
            )
        if header["key"] != self._key:
            raise ValueError(f"{where} was run with another key. {_REMEDY}")
        if header["x64"] != self._x64:  # The same key would draw other numbers.
            raise ValueError(f"{where} was run with jax_enable_x64={header['x64']}. {_REMEDY}")
        if header["results"] != description:
            found = difference(header["results"], description)
            raise ValueError(f"{where} has results of another shape: {found}. {_REMEDY}")

    def load(self, results: Results) -> None:
        """Fill in the runs that are stored. Those of other settings or seeds stay on the disk."""
        positions: dict[str, list[int]] = {}
        for position, name in enumerate(self._names):
            positions.setdefault(name, []).append(position)
        doubts = set()
        for path in sorted(self._path.glob("chunk-*.npz")):
            try:
                with path.open("rb") as file:
                    stored = dict(np.lib.npyio.NpzFile(file, allow_pickle=False))
                header = json.loads(str(stored["header"]))
            except (zipfile.BadZipFile, EOFError, KeyError, ValueError):
                doubts.add(f"{path} is damaged, so its runs are done again.")
                continue
            self._check(header, results.description)
            # NumPy stores bfloat16 and its kin as plain bytes.
            leaves = [stored[f"arr_{i}"].view(leaf.dtype) for i, leaf in enumerate(results.leaves)]
            for index, name in enumerate(header["settings"]):
                runs = (stored["setting"] == index) & (stored["seed"] < results.done.shape[1])
                for position in positions.get(name, []):
                    chunk = Chunk(np.full(runs.sum(), position), stored["seed"][runs])
                    results.put(chunk, [leaf[runs] for leaf in leaves])
                    if header["args"] != self._args:
                        doubts.add(
                            f"The runs in {self._path} had other args, and are used as they are. "
                            "If the data has changed, choose a new directory."
                        )
        for doubt in sorted(doubts):
            warnings.warn(doubt, stacklevel=3)

"""Large copies on the host, into arrays that JAX takes over as they are."""

import math
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

_PART_ENTRIES = 2**18
_MOST_THREADS = 4  # enough to use up the memory bandwidth


def aligned_zeros(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """JAX takes such an array without a copy, and pages that are never touched cost nothing."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.zeros(size + 64, np.uint8)
    skip = -raw.ctypes.data % 64
    return raw[skip : skip + size].view(dtype).reshape(shape)


def release_copies() -> None:
    """JAX lets go of a host array only at its next call, which may follow the next fit's copy."""
    jax.device_put(np.int32(0))


def in_parts(copy: Callable[[slice], None], count: int, width: int) -> None:
    """Call `copy` on slices that cover `count` lines of `width` entries, on several threads."""
    step = max(1, _PART_ENTRIES // width)
    parts = [slice(start, min(start + step, count)) for start in range(0, count, step)]
    if len(parts) < 2 * _MOST_THREADS:
        for part in parts:
            copy(part)
        return
    with ThreadPoolExecutor(min(_MOST_THREADS, os.cpu_count() or 1)) as pool:
        list(pool.map(copy, parts))


def cut(entries: np.ndarray, starts: np.ndarray, out: np.ndarray) -> None:
    """Fill a line of `out` with the entries from each start on, as far as there are any."""
    entries, width = np.ascontiguousarray(entries), out.shape[1]
    last = len(entries) - width
    if last >= 0:
        # Seen as one opaque item, a line is copied several times as fast.
        items = np.ndarray(last + 1, f"V{width * entries.itemsize}", entries, 0, entries.strides)

        def copy(part: slice) -> None:
            out[part] = items[np.minimum(starts[part], last)].view(entries.dtype).reshape(-1, width)

        in_parts(copy, len(starts), width)
    for index in np.flatnonzero(starts > last):
        out[index, : len(entries) - starts[index]] = entries[starts[index] :]

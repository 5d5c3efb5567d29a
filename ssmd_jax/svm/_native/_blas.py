"""Keeps BLAS on one thread during a fit, if threadpoolctl is there to do so.

Its own threads would spin on the CPUs that ours need, and its rounding depends on their number.
"""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any


@functools.cache
def _libraries() -> list[Any]:
    try:
        import threadpoolctl
    except ImportError:
        return []
    return threadpoolctl.ThreadpoolController().select(user_api="blas").lib_controllers


def _set_threads(library: Any, threads: int) -> None:
    library.set_num_threads(threads)
    # threadpoolctl 3.8 would otherwise ignore every other thread from now on.
    getattr(library, "clear_controlling_thread", lambda: None)()


@contextlib.contextmanager
def serial_blas() -> Iterator[None]:
    """Each thread that works on a fit enters this by itself.

    Some libraries have a limit for each thread, and others one for the process. Both come back
    right, because a thread never restores a limit of 1, which may have been another fit's.
    """
    limits = {library: library.get_num_threads() for library in _libraries()}
    lowered = {library: limit for library, limit in limits.items() if limit not in (1, None)}
    try:
        for library in lowered:
            _set_threads(library, 1)
        yield
    finally:
        for library, limit in lowered.items():
            if library.get_num_threads() == 1:  # Any other number is somebody's later choice.
                _set_threads(library, limit)

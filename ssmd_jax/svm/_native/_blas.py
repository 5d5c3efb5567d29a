"""Keeps BLAS on one thread while any fit uses it, if threadpoolctl is there to do so.

Its own threads would spin on the CPUs that ours need, and its rounding depends on their number.
"""

import contextlib
import functools
import os
import threading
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
def _limited(library: Any) -> Iterator[None]:
    """One thread, in a way that cannot outlast the block.

    The setting is global. If another thread enters `threadpool_limits` meanwhile, it notes the
    present number and sets it again when it leaves, which may be after this block. So threadpoolctl
    goes on reporting the user's own number.
    """
    kind = type(library)
    read, before = kind.get_num_threads, library.get_num_threads()
    if before in (1, None):
        yield
        return

    def users_own(other: Any) -> int:
        threads = read(other)
        return before if threads == 1 and other.filepath == library.filepath else threads

    kind.get_num_threads = users_own
    try:
        _set_threads(library, 1)
        yield
    finally:
        if read(library) == 1:  # Any other number is somebody's later choice.
            _set_threads(library, before)
        kind.get_num_threads = read


class _SerialBlas:
    """The first fit to come sets the limit, and the last to leave lifts it."""

    def __init__(self) -> None:
        self._lock, self._users, self._limits = threading.Lock(), 0, contextlib.ExitStack()

    @contextlib.contextmanager
    def held(self) -> Iterator[None]:
        try:
            with self._lock:
                self._users += 1
                for library in _libraries() if self._users == 1 else ():
                    self._limits.enter_context(_limited(library))
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._limits.close()

    def after_fork(self) -> None:
        """The fits of other threads are gone, and one of those may have held the lock."""
        self._limits.close()
        self._lock, self._users = threading.Lock(), 0


SERIAL_BLAS = _SerialBlas()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=SERIAL_BLAS.after_fork)

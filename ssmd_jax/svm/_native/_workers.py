"""The threads of one call. They end with it, so a process may fork between two fits."""

import contextlib
import functools
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor, wait
from typing import Any, TypeVar

import numpy as np

Job = TypeVar("Job")
Result = TypeVar("Result")


def thread_count() -> int:
    """The CPUs that this process may use, or OMP_NUM_THREADS if that is fewer."""
    affinity = getattr(os, "sched_getaffinity", None)
    available = len(affinity(0)) if affinity else os.cpu_count() or 1
    wanted = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    return min(available, int(wanted)) if wanted.isdecimal() and int(wanted) > 0 else available


@functools.cache
def _blas() -> Any:
    try:
        import threadpoolctl
    except ImportError:
        return None
    return threadpoolctl.ThreadpoolController().select(user_api="blas")


class _SerialBlas:
    """Keeps BLAS on one thread while any fit uses it, if threadpoolctl is there to do so.

    Its own threads would spin on the CPUs that ours need, and its rounding depends on their number.
    """

    def __init__(self) -> None:
        self._lock, self._users, self._restore = threading.Lock(), 0, lambda: None

    @contextlib.contextmanager
    def held(self) -> Iterator[None]:
        with self._lock:
            if not self._users and _blas() is not None:
                self._restore = _blas().limit(limits=1).restore_original_limits
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._restore()


_SERIAL_BLAS = _SerialBlas()
if hasattr(os, "register_at_fork"):  # Another thread may hold its lock.
    os.register_at_fork(after_in_child=_SERIAL_BLAS.__init__)  # type: ignore[misc]


class Workers(contextlib.ExitStack):
    """Runs jobs side by side, and stops them all when one fails or the user interrupts."""

    def __init__(self) -> None:
        super().__init__()
        self._threads = thread_count()
        self._pool: ThreadPoolExecutor | None = None
        self._lock = threading.Lock()
        self._busy = self._stopped = self._holds_blas = False

    def poll(self) -> None:
        """Long loops call this now and then."""
        if self._stopped:
            raise CancelledError

    def use_blas(self) -> None:
        """Call it before BLAS or LAPACK."""
        with self._lock:
            if not self._holds_blas:
                self.enter_context(_SERIAL_BLAS.held())
                self._holds_blas = True

    def map(self, function: Callable[[Job], Result], jobs: Sequence[Job]) -> list[Result]:
        """The results in order. The jobs that a job starts run on its own thread."""
        helpers = min(self._threads, len(jobs)) - 1
        if helpers <= 0 or self._busy:
            return [function(job) for job in jobs]
        if self._pool is None:
            self._pool = self.enter_context(ThreadPoolExecutor(self._threads - 1))
        results: dict[int, Result] = {}
        queue = iter(range(len(jobs)))

        def work() -> None:
            with np.errstate(all="ignore"), self._stopping_on_error():
                for index in queue:
                    self.poll()
                    results[index] = function(jobs[index])

        self._busy = True
        with self._stopping_on_error():
            futures = [self._pool.submit(work) for _ in range(helpers)]
            with contextlib.suppress(CancelledError):  # Then a helper has the cause.
                work()
            wait(futures)
        self._busy = False
        for future in futures:
            with contextlib.suppress(CancelledError):
                future.result()
        return [results[index] for index in range(len(jobs))]

    @contextlib.contextmanager
    def _stopping_on_error(self) -> Iterator[None]:
        try:
            yield
        except BaseException:
            self._stopped = True
            raise

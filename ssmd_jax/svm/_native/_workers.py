"""The threads of one call. They end with it, so a process may fork between two fits."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor, wait
from typing import Self, TypeVar

import numpy as np

from ssmd_jax._core.cpus import thread_count
from ssmd_jax.svm._native._blas import serial_blas

Job = TypeVar("Job")
Result = TypeVar("Result")


class Workers(contextlib.ExitStack):
    """Runs jobs side by side, and stops them all when one fails or the user interrupts."""

    def __init__(self, interrupted: Callable[[], bool] = bool) -> None:
        super().__init__()
        self._interrupted = interrupted
        self._threads = thread_count()
        self._pool: ThreadPoolExecutor | None = None
        self._busy = self._stopped = False

    def __enter__(self) -> Self:
        self.enter_context(serial_blas())
        return self

    def poll(self) -> None:
        """Long loops call this now and then."""
        if self._interrupted():
            raise KeyboardInterrupt
        if self._stopped:
            raise CancelledError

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
            with np.errstate(all="ignore"), serial_blas(), self._stopping_on_error():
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

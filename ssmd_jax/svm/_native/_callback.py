"""The native backend as a step of a compiled program: one callback, which copies no array."""

import _thread
import signal
import threading
from collections.abc import Callable

import jax
import numpy as np
from jax.experimental.buffer_callback import buffer_callback

from ssmd_jax._core.value import PyTree
from ssmd_jax.svm._native import _extension
from ssmd_jax.svm._result import Result


class _CtrlCAgain:
    """Presses Ctrl-C when it is dropped, with no line of Python after it that could raise."""

    __del__ = staticmethod(_thread.interrupt_main)


def call_from_xla(
    work: Callable[[list[np.ndarray], Result, Callable[[], bool]], object],
    shapes: Result,
    *operands: jax.Array,
) -> Result:
    """The result that `work` writes. It also gets the operands, and a way to ask about Ctrl-C."""

    def callback(_: object, buffers: Result, *given: PyTree) -> None:
        out, thread = jax.tree.map(np.asarray, buffers), threading.current_thread()
        # Python calls a thread that it did not start a dummy, and these are XLA's.
        watch = thread.name.startswith("Dummy")
        watch &= signal.getsignal(signal.SIGINT) is signal.default_int_handler
        interrupted = _extension.kernels.interrupted if watch else bool
        try:
            _extension.kernels.call_from_xla(
                lambda: work(list(map(np.asarray, given)), out, interrupted), watch
            )
        except KeyboardInterrupt:
            # JAX would turn it into an ordinary error. So it is raised once the program returns.
            for leaf in jax.tree.leaves(out):
                leaf[...] = np.nan if leaf.dtype.kind == "f" else 0
            if thread is threading.main_thread():
                buffers.__dict__["pending"] = (
                    _CtrlCAgain()
                )  # JAX holds them until its own code ends.

    return buffer_callback(callback, shapes)(*operands)

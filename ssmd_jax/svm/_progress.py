"""A progress display for a fit: the epochs so far, and the gap against its target."""

import contextlib
from collections.abc import Callable, Iterator

import numpy as np

from ssmd_jax._core.extras import import_extra
from ssmd_jax.svm._solver import Best


@contextlib.contextmanager
def progress_bar(enabled: bool, tol: float) -> Iterator[Callable[[Best], None] | None]:
    if not enabled:
        yield None
        return
    with import_extra("tqdm.auto", "progress").tqdm(desc="training", unit=" epochs") as bar:

        def report(best: Best) -> None:
            upper, lower = np.asarray(best.upper), np.asarray(best.lower)
            gap = np.max((upper - lower) / np.where(upper > 0, upper, 1))
            bar.set_postfix_str(f"gap {gap:.1e}, target {tol:.1e}", refresh=False)
            bar.update(int(np.asarray(best.epochs).max()) - bar.n)

        yield report

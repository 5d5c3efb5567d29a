"""A progress display for a fit: the epochs so far, and the gap against its target."""

import contextlib
from collections.abc import Iterator

from ssmd_jax._core.extras import import_extra
from ssmd_jax._core.value import Number
from ssmd_jax.svm._problem import Report


@contextlib.contextmanager
def progress_bar(enabled: bool, tol: float) -> Iterator[Report | None]:
    """With several problems it shows the latest gap, and the epochs of the longest."""
    if not enabled:
        yield None
        return
    with import_extra("tqdm.auto", "progress").tqdm(desc="training", unit=" epochs") as bar:

        def report(epochs: Number, gap: Number) -> None:
            with bar.get_lock():
                bar.set_postfix_str(f"gap {float(gap):.1e}, target {tol:.1e}", refresh=False)
                bar.update(max(int(epochs) - bar.n, 0))

        yield report

"""A progress bar for a compiled loop."""

from typing import Any

import jax

from ssmd_jax._core.extras import import_extra


class ProgressBar:
    """It is opened by the first report, so that each run of a compiled loop gets its own."""

    def __init__(self) -> None:
        self._tqdm = import_extra("tqdm.auto", "progress").tqdm
        self._bar: Any = None

    def show(self, done: jax.Array, total: jax.Array | int, note: str = "") -> None:
        if self._bar is None:
            self._bar = self._tqdm(total=int(total), unit="step")
        self._bar.set_postfix_str(note, refresh=False)
        self._bar.update(int(done) - self._bar.n)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
        self._bar = None

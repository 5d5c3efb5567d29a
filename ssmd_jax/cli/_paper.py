"""`ssmd-jax paper`."""

import argparse
import sys

from ssmd_jax._core.extras import import_extra


def paper(arguments: argparse.Namespace) -> None:
    import_extra("matplotlib", "plot")
    progress = sys.stderr.isatty()
    if progress:
        import_extra("tqdm", "cli")
    from ssmd_jax.paper import reproduce

    table = reproduce(
        arguments.out, num_seeds=arguments.seeds, seed=arguments.seed, progress=progress
    )
    print(table.rstrip("\n"))

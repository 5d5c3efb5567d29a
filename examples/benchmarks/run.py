"""Run the benchmarks and print their tables in Markdown.

    python examples/benchmarks/run.py [SECTION ...] [--quick] [--against COMMIT]

Public data sets are read from the folder that SSMD_JAX_DATA names, and left out without it.
"""

import argparse
import importlib
import os
import platform
import warnings
from importlib.metadata import version

import against
import measure

SECTIONS = (
    "time_to_accuracy",
    "family",
    "backends",
    "many_fits",
    "many_classes",
    "derivatives",
    "kernels",
    "footprint",
    "accuracy",
    "step_rules",
    "solve",
    "solve_hard",
    "solve_peers",
    "optimizer",
    "studies",
    "constraints",
    "projections",
)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=", ".join(SECTIONS))
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to check that it runs")
    parser.add_argument("--against", metavar="COMMIT", help="build it, and compare every time")
    parser.add_argument("--repeats", type=int, default=2, help="runs of each build, with --against")
    options = parser.parse_args()
    for unknown in set(options.sections) - set(SECTIONS):
        parser.error(f"there is no section {unknown!r}. Choose from {', '.join(SECTIONS)}.")

    sections = options.sections or SECTIONS
    if options.against:
        return against.run(options.against, sections, ["--quick"] * options.quick, options.repeats)

    measure.PATIENCE = 0 if options.quick else 1
    packages = ", ".join(f"{name} {version(name)}" for name in ("jax", "optax", "scikit-learn"))
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}")
    print(packages)
    with warnings.catch_warnings():
        # Many fits are cut short on purpose, and warn. Each is judged by its objective.
        warnings.simplefilter("ignore")
        for section in sections:
            importlib.import_module(section).run(shrink=100 if options.quick else 1)


if __name__ == "__main__":
    main()

"""The commands, their flags and their help."""

import argparse
import math
from collections.abc import Callable
from typing import Any, NoReturn

from ssmd_jax import __version__
from ssmd_jax.cli._output import tell
from ssmd_jax.cli._paper import paper
from ssmd_jax.cli._predict import predict
from ssmd_jax.cli._train import train
from ssmd_jax.datasets._syntax import MAX_INDEX

_FILES = (
    "A LIBSVM file has rows of `label index:value ...`, with rising indices from 0 to "
    f"{MAX_INDEX}. It may be compressed with gzip, bzip2 or xz."
)


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when a flag is added.
        super().__init__(allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        tell(f"error: {message}. See `{self.prog} --help`.")
        self.exit(2)


def parser() -> argparse.ArgumentParser:
    root = _Parser(
        prog="ssmd-jax",
        description="Certified linear SVMs by stochastic subgradient mirror descent.",
        epilog="`ssmd-jax train` runs on bundled data. Each command has its own --help.",
    )
    root.add_argument("--version", action="version", version=f"ssmd-jax {__version__}")
    commands = root.add_subparsers(title="commands", required=True)
    _add_train(commands.add_parser("train", help="fit a linear SVM and certify its objective"))
    _add_predict(commands.add_parser("predict", help="label a file's rows with a saved model"))
    _add_paper(commands.add_parser("paper", help="rerun the experiment of Nedic and Lee"))
    return root


def _add_train(command: argparse.ArgumentParser) -> None:
    command.set_defaults(run=train)
    command.description = (
        "Minimise L2/2 * |w|^2 + mean hinge loss, until the duality gap proves the objective to "
        "be within TOL of the optimum. More than two classes are fitted one against the rest."
    )
    command.epilog = _FILES
    add = command.add_argument
    add(
        "file",
        nargs="?",
        type=_path,
        metavar="FILE",
        help="LIBSVM training file (default: scikit-learn's breast-cancer data, standardised)",
    )
    add("--model", type=_path, help="save the model to this file")
    add("--test", type=_path, metavar="FILE", help="also report the accuracy on this LIBSVM file")
    strength = command.add_mutually_exclusive_group().add_argument
    strength(
        "--l2",
        "--lambda",
        "--alpha",
        type=_positive,
        default=1e-4,
        help="strength of the penalty (default: %(default)s)",
    )
    strength("-c", type=_positive, help="LIBLINEAR's cost instead: L2 = 1 / (C * rows)")
    add("--tol", type=_positive, default=1e-3, help="gap to certify, relative (default: 0.001)")
    add("--max-iter", type=_whole(1), default=1000, metavar="N", help="most epochs (default: 1000)")
    add("--seed", type=_whole(0), default=0, help="seed of the sampling (default: 0)")
    add("--no-intercept", action="store_true", help="fix the intercept at 0")
    add("--no-finish", action="store_true", help="leave out the finishing pass on the dual")
    add("--json", action="store_true", help="print the report as one JSON object")


def _add_predict(command: argparse.ArgumentParser) -> None:
    command.set_defaults(run=predict)
    command.description = (
        "Write one label for each row, spelled as in the training file. If the rows have labels "
        "of their own, report the accuracy."
    )
    command.epilog = _FILES
    add = command.add_argument
    add("file", type=_path, metavar="FILE", help="LIBSVM file, with or without labels")
    add("--model", type=_path, required=True, help="a file saved by `ssmd-jax train --model`")
    add("--out", type=_path, metavar="FILE", help="write the labels here, not to standard output")
    add("--json", action="store_true", help="print the report as one JSON object")


def _add_paper(command: argparse.ArgumentParser) -> None:
    command.set_defaults(run=paper)
    command.description = (
        "Run the stochastic utility problem of Nedic and Lee with the method and its baselines. "
        "Write the figures and their numbers, and print a table."
    )
    add = command.add_argument
    add("--out", type=_path, required=True, metavar="DIR", help="folder for the figures and CSV")
    add("--seeds", type=_whole(1), default=100, metavar="N", help="runs per method (default: 100)")
    add("--seed", type=_whole(0), default=0, help="seed of the runs (default: 0)")


def _path(text: str) -> str:
    # An unset shell variable must not pass for an omitted argument.
    if not text:
        raise argparse.ArgumentTypeError("the name is empty")
    return text


def _positive(text: str) -> float:
    try:
        if 0 < float(text) < math.inf:
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"must be a positive number, got {text!r}")


def _whole(minimum: int, maximum: int = 2**31 - 1) -> Callable[[str], int]:
    def convert(text: str) -> int:
        if text.isdecimal() and minimum <= int(text) <= maximum:
            return int(text)
        raise argparse.ArgumentTypeError(
            f"must be an integer from {minimum} to {maximum}, got {text!r}"
        )

    return convert

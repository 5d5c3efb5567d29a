"""`ssmd-jax predict`, in NumPy and SciPy: nothing is compiled."""

import argparse
import json
import sys

import numpy as np

from ssmd_jax._core.extras import import_extra
from ssmd_jax.cli._model import Model, load, used_columns
from ssmd_jax.cli._output import check_destination, print_fields, replace, tell
from ssmd_jax.datasets._libsvm import Examples, read


def predict(arguments: argparse.Namespace) -> None:
    import_extra("sklearn", "cli")
    if arguments.out:
        check_destination(arguments.out, arguments.file, arguments.model)
    model = load(arguments.model)
    examples = read(arguments.file, need_labels=False)
    note_unseen(model, examples, arguments.file)
    positions = model.predict(examples.X)
    labels = [model.labels[position] for position in positions]
    rows = len(labels)
    accuracy = float(np.mean(model.classes[positions] == examples.y))

    if arguments.out:
        replace(arguments.out, "\n".join(labels) + "\n")
    if arguments.json:
        report = {
            "rows": rows,
            "accuracy": accuracy if examples.spellings else None,
            "predictions": None if arguments.out else labels,
        }
        print(json.dumps(report))
    elif arguments.out:
        fields = {"accuracy": describe_accuracy(accuracy, rows)} if examples.spellings else {}
        print_fields({**fields, "predictions": arguments.out})
    else:
        sys.stdout.writelines(f"{label}\n" for label in labels)
        sys.stdout.flush()
        if examples.spellings:
            tell(f"accuracy {describe_accuracy(accuracy, rows)}")


def describe_accuracy(accuracy: float, rows: int) -> str:
    return f"{accuracy:.2%} ({round(accuracy * rows)} of {rows})"


def note_unseen(model: Model, examples: Examples, path: str) -> None:
    """Say what a file has that the training data had not."""
    used = used_columns(examples.X)
    features = [str(index) for index in np.setdiff1d(used, model.indices)]
    if features:
        tell(f"note: {path}: ignoring features not seen in training: {_list(features)}")
    known = set(model.classes)
    labels = [text for value, text in examples.spellings.items() if value not in known]
    if labels:
        tell(
            f"note: {path}: labels not seen in training count as errors: {_list(labels)}. The "
            f"model has {_list(model.labels)}."
        )


def _list(items: list[str], most: int = 5) -> str:
    more = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(items[:most]) + more

"""`ssmd-jax predict`, in NumPy and SciPy: nothing is compiled."""

import argparse
import json
import sys

from ssmd_jax._core.extras import import_extra
from ssmd_jax.cli._measures import in_words, measure, note_unseen
from ssmd_jax.cli._model_file import load
from ssmd_jax.cli._output import check_destination, print_fields, replace, tell
from ssmd_jax.datasets import read


def predict(arguments: argparse.Namespace) -> None:
    import_extra("sklearn", "cli")
    if arguments.out:
        check_destination(arguments.out, arguments.file, arguments.model)
    model = load(arguments.model)
    examples = read(arguments.file, need_labels=False, allow_integers=True)
    note_unseen(model, examples, arguments.file)
    predicted = model.predict(examples.X)
    answers = [model.labels[at] for at in predicted] if model.labels else predicted.tolist()
    measures = measure(model, examples, predicted)
    fields = in_words(measures, len(answers))

    if arguments.out:
        replace(arguments.out, "".join(f"{answer}\n" for answer in answers))
    if arguments.json:
        shown = None if arguments.out else answers
        print(json.dumps({"rows": len(answers), **measures, "predictions": shown}))
    elif arguments.out:
        print_fields({**fields, "predictions": arguments.out})
    else:
        sys.stdout.writelines(f"{answer}\n" for answer in answers)
        sys.stdout.flush()
        for name, text in fields.items():
            tell(f"{name} {text}")

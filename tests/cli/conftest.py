from pathlib import Path
from typing import NamedTuple
from unittest import mock

import numpy as np
import pytest
from sklearn.datasets import make_classification

import ssmd_jax.paper
from ssmd_jax.cli import main


class Outcome(NamedTuple):
    code: int
    out: str
    err: str


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def run(capsys):
    """Run the command in this process and require an exit code."""

    def run(*arguments, code=0):
        outcome = Outcome(main([str(argument) for argument in arguments]), *capsys.readouterr())
        assert outcome.code == code, outcome.err
        return outcome

    return run


@pytest.fixture
def refusal(run):
    """The message of a command that must fail with one line and no results."""

    def refusal(*arguments, code=1):
        _, out, err = run(*arguments, code=code)
        assert out == ""
        assert err.startswith("ssmd-jax: error: ")
        assert err.count("\n") == 1
        return err

    return refusal


@pytest.fixture
def problem():
    """Write `train.svm`. All fits share this shape, because each new one is compiled."""

    def write(labels=("-1", "+1"), indices=(1, 2, 3, 4), name="train.svm"):
        X, y = make_classification(
            40, 4, n_informative=4, n_redundant=0, n_classes=len(labels), random_state=0
        )
        rows = (
            " ".join([labels[k], *(f"{j}:{value}" for j, value in zip(indices, x, strict=True))])
            for x, k in zip(X, y, strict=True)
        )
        Path(name).write_text("\n".join(rows))
        return X, np.array([float(label) for label in labels])[y]

    return write


@pytest.fixture
def stored():
    """Copy the stored version-1 model, whose score is 1.5·x₀ − 2·x₂ + 0.25·x₇ − 0.5."""
    path = Path("model.json")
    path.write_bytes(Path(__file__).with_name("model_v1.json").read_bytes())
    return path


@pytest.fixture
def reproduce(monkeypatch):
    """Stands in for the experiment, which is slow to compile and is tested in tests/paper."""
    stand_in = mock.create_autospec(ssmd_jax.paper.reproduce, return_value="table\n")
    monkeypatch.setattr(ssmd_jax.paper, "reproduce", stand_in)
    return stand_in

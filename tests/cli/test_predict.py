import json
from pathlib import Path

import pytest

from tests.helpers import count_compilations


@pytest.fixture
def predict(run, stored):
    def predict(rows, *flags):
        Path("rows.svm").write_text(rows)
        return run("predict", "rows.svm", "--model", stored, *flags)

    return predict


def test_the_stored_version_1_model_predicts_without_compiling(predict):
    with count_compilations() as compiled:
        # The scores are 1, -1, -0.5, 0.25 and 0.
        _, out, err = predict("1 0:1\n1.0 0:1 2:1\n-1\n+1 7:3\n-1 7:2")
    assert out == "+1\n-1\n-1\n+1\n-1\n"
    assert err == "ssmd-jax: accuracy 80.00% (4 of 5)\n"
    assert compiled == []


def test_an_index_between_two_trained_ones_gets_neither_weight(predict):
    # Shifted to index 0 or to index 2, one of these values would give +1.
    _, out, err = predict("1 1:5\n1 1:-5")
    assert out == "-1\n-1\n"
    assert "note: rows.svm: ignoring features not seen in training: 1\n" in err


def test_a_narrower_file_needs_no_note(predict):
    assert predict("1 0:1")[1:] == ("+1\n", "ssmd-jax: accuracy 100.00% (1 of 1)\n")


def test_a_wider_file_is_read_with_a_note(predict):
    _, out, err = predict("1 0:1 8:-9 9:-9 10:-9 11:-9 12:-9 13:0 2147483647:-9")
    assert out == "+1\n"
    assert "not seen in training: 8, 9, 10, 11, 12 and 1 more\n" in err


def test_an_unknown_label_counts_as_an_error(predict):
    _, out, err = predict("1 0:1\n0 2:1", "--json")
    assert json.loads(out) == {"rows": 2, "accuracy": 0.5, "predictions": ["+1", "-1"]}
    assert "count as errors: 0. The model has -1, +1." in err


def test_rows_need_no_labels(predict, refusal):
    assert predict("0:1\n2:1")[1:] == ("+1\n-1\n", "")
    assert json.loads(predict("0:1", "--json").out)["accuracy"] is None
    Path("mixed.svm").write_text("0:1\n1 2:1")
    assert "line 2: this row has a label" in refusal("predict", "mixed.svm", "--model=model.json")


def test_labels_go_to_a_file(predict):
    assert "50.00% (1 of 2)" in predict("1 0:1\n1 2:1", "--out", "labels").out
    assert Path("labels").read_text() == "+1\n-1\n"
    report = json.loads(predict("1 0:1", "--out", "labels", "--json").out)
    assert report == {"rows": 1, "accuracy": 1.0, "predictions": None}
    assert Path("labels").read_text() == "+1\n"


@pytest.mark.parametrize("out", ["rows.svm", "model.json", "link"])
def test_an_input_is_never_overwritten(refusal, stored, out):
    Path("rows.svm").write_text("1 0:1")
    Path("link").symlink_to(stored)
    before = Path(out).read_bytes()
    assert "is an input" in refusal("predict", "rows.svm", "--model", stored, "--out", out)
    assert Path(out).read_bytes() == before

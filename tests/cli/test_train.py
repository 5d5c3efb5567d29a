import json
import re
import shlex
import sys
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
from sklearn.datasets import dump_svmlight_file, load_breast_cancer

from ssmd_jax.estimators import SSMDClassifier
from tests.helpers import ROOT, solve


def optimum(X, signs, l2, intercept=True):
    w, b = cp.Variable(X.shape[1]), cp.Variable() if intercept else 0
    hinge = cp.sum(cp.pos(1 - cp.multiply(signs, X @ w + b))) / len(X)
    return solve(l2 / 2 * cp.sum_squares(w) + hinge, [])


def saved():
    model = json.loads(Path("model.json").read_text())
    return model, np.array(model["weights"]), np.array(model["intercepts"])


def assert_certifies(report, best):
    assert report["converged"] is True
    assert report["objective"] - report["dual_gap"] - 1e-9 <= best <= report["objective"] + 1e-9
    assert report["relative_gap"] == report["dual_gap"] / report["objective"] <= report["tol"]


@pytest.fixture
def fits(monkeypatch):
    """The settings of each fit, which is then interrupted as by Ctrl-C."""
    seen = []

    def fit(self, X, y):
        seen.append(self.get_params())
        raise KeyboardInterrupt

    monkeypatch.setattr(SSMDClassifier, "fit", fit)
    return seen


@pytest.mark.parametrize("flags", [[], ["--no-intercept"]])
def test_the_report_and_the_model_agree_with_a_solver(run, problem, flags):
    X, y = problem()
    _, out, err = run("train", "train.svm", "--l2", 0.01, "--model", "model.json", "--json", *flags)
    report, (_, (w,), (b,)) = json.loads(out), saved()
    assert_certifies(report, optimum(X, y, 0.01, intercept=not flags))
    objective = 0.01 / 2 * w @ w + np.maximum(0, 1 - y * (X @ w + b)).mean()
    assert report["objective"] == pytest.approx(objective, rel=1e-9)
    assert report["train_accuracy"] == np.mean(np.sign(X @ w + b) == y)
    assert (b == 0) == bool(flags)
    assert err == ""


def test_the_layouts_of_the_report_and_the_model(run, problem):
    problem()
    report = json.loads(run("train", "train.svm", "--model", "model.json", "--json").out)
    assert {key: type(value) for key, value in report.items()} == {
        **dict.fromkeys(["rows", "features", "epochs", "nonzeros"], int),
        **dict.fromkeys(["l2", "l1", "tol", "objective", "dual_gap", "relative_gap"], float),
        **dict.fromkeys(["seconds", "train_accuracy"], float),
        **dict.fromkeys(["test_rows", "test_accuracy", "cv"], type(None)),
        **dict.fromkeys(["loss", "backend", "data"], str),
        "labels": list,
        "converged": bool,
    }
    model, weights, intercepts = saved()
    assert (weights.shape, intercepts.shape) == ((1, 4), (1,))
    assert {**model, "weights": ..., "intercepts": ..., "crc32": type(model["crc32"])} == {
        "format": "ssmd-jax-svm",
        "version": 1,
        "labels": ["-1", "+1"],
        "indices": [1, 2, 3, 4],
        "weights": ...,
        "intercepts": ...,
        "crc32": int,
    }


def test_three_classes_keep_their_spellings_and_numerical_order(run, problem):
    X, y = problem(labels=("10", "2.50", "-3"))
    report = json.loads(run("train", "train.svm", "-c", 1, "--model", "model.json", "--json").out)
    assert_certifies(report, sum(optimum(X, np.where(y == k, 1, -1), 1 / 40) for k in set(y)))
    _, weights, intercepts = saved()
    expected = np.array(["-3", "2.50", "10"])[np.argmax(X @ weights.T + intercepts, axis=1)]
    assert run("predict", "train.svm", "--model", "model.json").out.split() == expected.tolist()
    assert report["train_accuracy"] == np.mean(expected.astype(float) == y) > 0.5


def test_indices_and_spellings_do_not_change_the_fit(run, problem):
    problem()
    problem(labels=("-1.0", "1"), name="test.svm")
    flags = ["--test", "test.svm", "--model", "model.json", "--json"]
    report = json.loads(run("train", "train.svm", *flags).out)
    assert (report["test_rows"], report["test_accuracy"]) == (40, report["train_accuracy"])
    _, weights, _ = saved()

    indices = [0, 5, 10**9, 2**31 - 1]
    problem(indices=indices)
    assert "not seen in training: 1, 2, 3, 4\n" in run("train", "train.svm", *flags).err
    assert saved()[0]["indices"] == indices
    np.testing.assert_array_equal(saved()[1], weights)


def test_the_bundled_model_takes_raw_features(run):
    X, y = load_breast_cancer(return_X_y=True)
    report = json.loads(run("train", "--model", "model.json", "--json").out)
    assert_certifies(report, optimum((X - X.mean(0)) / X.std(0), 2 * y - 1, 1e-4))
    _, (w,), (b,) = saved()
    hinge = np.maximum(0, 1 - (2 * y - 1) * (X @ w + b)).mean()
    assert 1e-4 / 2 * np.sum((w * X.std(0)) ** 2) + hinge == pytest.approx(report["objective"])
    dump_svmlight_file(X, y, "raw.svm")
    predicted = json.loads(run("predict", "raw.svm", "--model", "model.json", "--json").out)
    assert predicted["accuracy"] == report["train_accuracy"] > 0.98


def test_a_missed_tolerance_is_said_plainly(run, problem):
    problem()
    flags = ["--max-iter", 1, "--no-finish", "--model", "model.json"]
    _, out, err = run("train", "train.svm", *flags)
    assert "tol 0.001 MISSED" in out
    assert all(word in out for word in ["objective", "certified gap", "accuracy", "time"])
    assert err.startswith("ssmd-jax: warning: --tol 0.001 was missed")
    assert err.count("\n") == 1
    assert saved()[0]["indices"] == [1, 2, 3, 4]
    assert json.loads(run("train", "train.svm", *flags, "--json").out)["converged"] is False
    assert "Rounding errors" in run("train", "train.svm", "--tol", 1e-30).err


@pytest.mark.parametrize(
    ("flags", "settings"),
    [
        ("", {}),
        ("--lambda 2 --tol 0.5 --seed 7", {"alpha": 2, "tol": 0.5, "random_state": 7}),
        ("--alpha 3 --max-iter 9 --no-finish", {"alpha": 3, "max_iter": 9, "finish": False}),
        ("--loss log_loss --l1-ratio 1", {"loss": "log_loss", "l1_ratio": 1}),
        ("--backend xla", {"backend": "xla"}),
        ("-c 5 --no-intercept", {"alpha": 1 / 200, "fit_intercept": False}),
    ],
)
def test_flags_reach_the_estimator(run, problem, fits, flags, settings):
    problem()
    run("train", "train.svm", *flags.split(), code=130)
    assert fits == [{**SSMDClassifier(random_state=0).get_params(), **settings}]


def test_progress_is_shown_on_a_terminal(run, problem, monkeypatch):
    problem()
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    _, out, err = run("train", "train.svm", "--json")
    assert "\r" in err
    assert json.loads(out)["rows"] == 40


def test_ctrl_c_in_training_leaves_the_old_model(run, problem, stored, fits):
    problem()
    before = stored.read_bytes()
    assert run("train", "train.svm", "--model", stored, code=130).err == "ssmd-jax: interrupted\n"
    assert stored.read_bytes() == before
    assert sorted(path.name for path in Path().iterdir()) == ["model.json", "train.svm"]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("absent.svm", "absent.svm: No such file"),
        ("train.svm --test absent.svm", "absent.svm: No such file"),
        ("train.svm --test bad.svm", "bad.svm, line 2: "),
        ("train.svm --model absent/model.json", "folder does not exist"),
        ("train.svm --model .", "is a folder"),
        ("train.svm --model new/", "is a folder"),
        (f"train.svm --model {'x' * 300}", "cannot write"),
        ("train.svm --model ./train.svm", "is an input"),
        ("train.svm --test one.svm --model one.svm", "is an input"),
        ("--model train.svm", "holds LIBSVM data"),
        ("train.svm -c 1e308", "makes the penalty 0"),
        ("one.svm", "every row has the label +1"),
        ("bare.svm", "no row has a nonzero feature"),
        ("prices.svm", "regression targets"),
        ("many.svm", "20000 classes, and the limit is 10000"),
        ("table.csv", "looks like CSV"),
    ],
    ids=lambda value: value[:40],
)
def test_mistakes_are_refused_before_training(refusal, problem, fits, arguments, cause):
    problem()
    Path("bad.svm").write_text("1 1:1\n1 1:nan")
    Path("one.svm").write_text("+1 1:1\n1.0 1:2")
    Path("bare.svm").write_text("1\n-1 2:0")
    Path("prices.svm").write_text("".join(f"{k / 4} 1:{k}\n" for k in range(30)))
    Path("many.svm").write_text("".join(f"{k} {k}:1\n" for k in range(20_000)))
    Path("table.csv").write_text("label,x\n1,2")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert cause in refusal("train", *arguments.split())
    assert fits == []
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_the_commands_in_the_manual_run(run, reproduce):
    manual = (ROOT / "docs" / "cli.md").read_text(encoding="utf-8")
    for language, block in re.findall(r"```(\w+)\n(.*?)```", manual, re.DOTALL):
        if language == "python":
            exec(block, {})
        elif language == "json":
            Path("shown.json").write_text(block)
        else:
            for line in block.splitlines():
                program, *arguments = shlex.split(line)
                assert program == "ssmd-jax"
                assert run(*arguments).out
    assert len(Path("labels.txt").read_text().split()) == 20
    reproduce.assert_called_once()
    assert len(run("predict", "test.svm", "--model", "shown.json").out.split()) == 20

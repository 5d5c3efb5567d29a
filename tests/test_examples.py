"""Every script in examples/ runs, and prints what it should."""

import re
import runpy
import sys

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ssmd_jax as sj
from tests.helpers import ROOT, run_python
from tests.svm.problems import optimum

pytestmark = pytest.mark.slow

EXAMPLES = ROOT / "examples"
NUMBER = re.compile(r"-?\d+(?:\.\d+)?(?:e[-+]?\d+)?|\bnan\b|\binf\b")


def facts(output):
    """The numbers on each line of the form `name: text`, by name."""
    found = {}
    for line in output.splitlines():
        name, _, text = line.rpartition(": ")
        found[name] = [float(number) for number in NUMBER.findall(text)]
    return found


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    def run(name, *arguments):
        script = str(EXAMPLES / f"{name}.py")
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr(sys, "argv", [script, *map(str, arguments)])
        runpy.run_path(script, run_name="__main__")
        plt.close("all")
        return facts(capsys.readouterr().out)

    return run


def test_optax_chain(run):
    printed = run("optax_chain")
    assert printed["solution"] == [0.6, 0.3, 0.1, 0]
    assert_allclose(printed["average"], printed["solution"], atol=0.03)


def test_clean_labels(run):
    before, after = run("clean_labels")["test accuracy before and after"]
    assert after > before + 0.1


def test_few_shot(run):
    printed = run("few_shot")
    before, after = printed["accuracy before and after training"]
    assert before < printed["accuracy on the pixels"][0] < after


def test_sweep(run, tmp_path):
    printed = run("sweep", "--plot", "sweep.png")
    assert len(printed) == 3
    assert all(gap < bound for gap, bound in printed.values())
    # Weights k on noise of variance 4 leave the variance 4·4/(3k), and the gap is half of it.
    assert printed["step 1000"][0] == pytest.approx(8 / 3000, rel=0.25)
    assert plt.imread(tmp_path / "sweep.png").std() > 0


def test_compare_optimizers(run, tmp_path):
    printed = run("compare_optimizers")
    (_, ours), (_, adams) = (printed[f"best rate and test error of {n}"] for n in ("ssmd", "adam"))
    mean, lower, upper = printed["ssmd minus adam, with its interval"]
    assert lower < mean < upper and mean == pytest.approx(ours - adams, abs=2e-4)
    assert plt.imread(tmp_path / "optimizers.png").std() > 0


def test_parity(run):
    printed = run("parity")
    assert printed["gap and accuracy, limited"][0] == pytest.approx(0.05, abs=0.01)
    assert printed["gap and accuracy, free"][0] > 0.2


def test_prune(run):
    before, after = run("prune")["neurons before and after"]
    assert 0 < after < before / 4


def test_portfolio(run):
    printed = run("portfolio")
    assert sum(printed["shares"]) == pytest.approx(1, abs=0.03)
    assert printed["best rebalanced"] > max(printed["best single asset"], printed["online"])


def test_portfolio_on_the_nyse_relatives(run, data):
    printed = run("portfolio", data / "nyse_o_relatives.csv")
    assert printed["online"] == pytest.approx([27.09], abs=0.011)
    assert printed["best rebalanced"] == pytest.approx([250.6], rel=0.01)


@pytest.mark.parametrize(("text", "cause"), [("a,b\n1,1", "no header"), ("0.1,-0.2", "positive")])
def test_portfolio_refuses_a_wrong_file(run, tmp_path, capsys, text, cause):
    (tmp_path / "prices.csv").write_text(text)
    with pytest.raises(SystemExit):
        run("portfolio", "prices.csv")
    assert cause in capsys.readouterr().err


def test_simplex_layer(run):
    printed = run("simplex_layer")
    rows = sorted([printed["row 0"], printed["row 1"]])
    assert_allclose(rows, [[0, 0, 0, 0.5, 0.5], [0.7, 0.3, 0, 0, 0]], atol=0.02)
    assert printed["mean squared error"][0] < 1e-3


def test_flax_layer(run):
    printed = run("flax_layer")
    assert_allclose(printed["weights of the experts"], [0.6, 0.4, 0, 0], atol=0.02)
    assert printed["error of the average"] < printed["error of the last iterate"]


def test_muon_with_a_norm_limit(run, tmp_path):
    printed = run("muon_with_a_norm_limit")
    assert printed["final loss with constrain"] < printed["final loss with plain projection"]
    assert plt.imread(tmp_path / "muon.png").std() > 0


def test_sparse_classifier(run):
    printed = run("sparse_classifier")
    assert printed["features kept after one full step"] == [3, 17, 42, 64, 90]
    assert printed["nonzeros in the last iterate"] < printed["nonzeros in the average"]
    assert printed["test accuracy"][0] > 0.85


def test_certified_svm(run):
    printed = run("certified_svm")
    objective, gap = printed["objective and certified gap"]
    assert 0 < gap <= 1e-3 * objective
    assert printed["test accuracy"][0] > 0.95
    # The optimum falls with λ.
    assert printed["objectives along the path"] == sorted(printed["objectives along the path"])


def test_permutation_test(run, native):
    printed = run("permutation_test")
    assert printed["certified fits on the native backend"] == [1000]
    assert printed["accuracy"][0] > 0.9 and printed["p-value"] == [0.005]


def test_bootstrap(run, native, tmp_path):
    printed = run("bootstrap")
    assert printed["certified fits on the native backend"] == [500]
    assert 0 < printed["weights whose interval leaves out zero"][0] < 30
    assert plt.imread(tmp_path / "bootstrap.png").std() > 0


def test_distributed(tmp_path):
    """Two real processes each end with what one device computes alone."""
    printed = facts(run_python(EXAMPLES / "distributed.py", cwd=tmp_path, JAX_PLATFORMS="cpu"))
    alone = sj.sweep(
        lambda x, key: jnp.abs(x - 3 - jax.random.normal(key)),
        0.0,
        sj.ssmd(sj.stepsizes.inverse_sqrt(1.0), constraint=sj.sets.Box(0.0, 10.0)),
        key=jax.random.key(0),
        num_seeds=5,
        num_steps=1000,
    )
    generators = [np.random.default_rng(rank) for rank in (0, 1)]
    X = np.concatenate([rng.standard_normal((1000, 20), np.float32) for rng in generators])
    noise = np.concatenate([rng.standard_normal(1000) for rng in generators])
    best = optimum(X, np.where(X[:, 0] + 0.5 * noise > 0, 1, -1), 1e-2)
    for rank in (0, 1):
        objective, gap = printed[f"objective and gap at rank {rank}"]
        assert 0 <= objective - best <= gap <= 1e-3 * objective
        assert printed[f"devices seen by rank {rank}"] == [2]
        assert_allclose(printed[f"medians at rank {rank}"], np.asarray(alone.average), atol=2e-5)


def test_the_benchmarks_run_at_a_small_size(monkeypatch, capsys):
    """They check their own answers against the peers'. No time is judged here."""
    monkeypatch.syspath_prepend(EXAMPLES / "benchmarks")
    monkeypatch.setattr(sys, "argv", ["run.py", "--quick"])
    sections = runpy.run_path(str(EXAMPLES / "benchmarks" / "run.py"), run_name="__main__")[
        "SECTIONS"
    ]
    tables = capsys.readouterr().out.split("###")[1:]
    assert len(tables) >= len(sections) and all(table.count("\n|") > 2 for table in tables)


def test_a_race_against_a_commit_marks_each_loss(monkeypatch, capsys):
    monkeypatch.syspath_prepend(EXAMPLES / "benchmarks")
    import against

    def printed(*rows):
        return against.times_in(
            "\n".join(["", "### Fits", "", "| Data | λ | Ours |", "|---|", *rows])
        )

    earlier = printed("| a | 1 | 900 µs |", "| a | 2 | 2 s |")
    now = [printed("| a | 1 | 1.8 ms |", f"| a | 2 | {t} s |", "| b | 1 | 1 s |") for t in (3, 2)]
    assert against.compare("fits", "then", [earlier], now) == 1
    assert capsys.readouterr().out.splitlines()[-3:] == [
        "| Fits | a, 1 | Ours | 900 µs | 1.8 ms | 2.00 **slower** |",
        "| Fits | a, 2 | Ours | 2 s | 2 s | 1.00 |",
        "| Fits | b | Ours | did not run | 1 s |  |",
    ]


def test_every_other_example_prints_finite_numbers(run):
    """A new script is run from the day it is added, before it has a test of its own."""
    scripts = sorted(path.stem for path in EXAMPLES.glob("*.py"))
    assert "optax_chain" in scripts
    for name in scripts:
        if f"test_{name}" not in globals():
            numbers = [number for line in run(name).values() for number in line]
            assert numbers and np.isfinite(numbers).all(), name

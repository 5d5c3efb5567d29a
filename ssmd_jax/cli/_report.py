"""The report of `ssmd-jax train`, in words."""

import argparse
from typing import Any


def fields_of(
    report: dict[str, Any], measures: dict[str, str], arguments: argparse.Namespace
) -> dict[str, str]:
    labels, verdict = report["labels"], "met" if report["converged"] else "MISSED"
    sizes = f"{report['rows']} rows, {report['features']} features"
    sparsity = {"l1": f"{report['l1']:g}", "nonzero weights": str(report["nonzeros"])}
    compiled = ", compilation included" if report["backend"] == "xla" else ""
    return {
        "data": f"{report['data']}: {sizes}" + (f", {len(labels)} classes" if labels else ""),
        "loss": report["loss"],
        "l2": f"{report['l2']:g}",
        **(sparsity if report["l1"] else {}),
        "objective": f"{report['objective']:.8g}",
        "certified gap": f"{report['dual_gap']:.2e} ({report['relative_gap']:.2e} of the "
        f"objective; tol {report['tol']:g} {verdict})",
        "epochs": str(report["epochs"]),
        **measures,
        "backend": report["backend"],
        "time": f"{report['seconds']:.2f} s{compiled}",
        **({"model": arguments.model} if arguments.model else {}),
    }


def why_missed(report: dict[str, Any], arguments: argparse.Namespace) -> str:
    if report["epochs"] < arguments.max_iter:
        remedy = "Rounding errors keep it from falling. Raise --tol"
    elif arguments.no_finish:
        remedy = "Leave out --no-finish, raise --max-iter or --tol"
    else:
        remedy = "Raise --max-iter or --tol"
    inflated = report["relative_gap"] <= report["tol"]
    objective = "an objective that outliers inflate" if inflated else "the objective"
    return (
        f"warning: --tol {report['tol']:g} was missed: the certified gap is "
        f"{report['relative_gap']:.2e} of {objective}. {remedy}, scale the features, or use a "
        + ("smaller -c." if arguments.c else "larger --l2.")
    )


def table_of(search: dict[str, Any]) -> str:
    """The score of each strength that cross-validation tried."""
    lines = [f"{'strength':<16}{search['score']}, the mean of {search['folds']} folds"]
    for strength, score in zip(search["strengths"], search["scores"], strict=True):
        shown = "none" if score is None else f"{score:.6g}"
        lines.append(f"{strength:<16.3g}{shown}" + "  (best)" * (strength == search["best"]))
    return "\n".join(lines) + "\n"

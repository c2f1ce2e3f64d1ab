"""Metrics as text."""

import statistics
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

HEADINGS = {
    "auc_pr": "AUC-PR",
    "auc_roc": "AUC-ROC",
    "vus_pr": "VUS-PR",
    "precision": "Precision",
    "recall": "Recall",
    "f1": "F1",
    "fpr": "False-positive rate",
    "event_recall": "Event recall",
    "hit_rate_100": "HitRate@100%",
    "oracle_f1": "F1, best threshold (oracle)",
    "pa_f1": "F1, point-adjusted",
    "oracle_pa_f1": "F1, point-adjusted oracle",
}


def number(value: float | None) -> str:
    return "undefined" if value is None else f"{value:.3f}"


def with_spread(values: Sequence[float | None]) -> str:
    """The mean, and the sample standard deviation if there are several.

    >>> with_spread([0.4, 0.6])
    '0.500 ± 0.141'
    """
    known = [value for value in values if value is not None]
    spread = f" ± {statistics.stdev(known):.3f}" if len(known) > 1 else ""
    return number(statistics.fmean(known) if known else None) + spread


def markdown(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [headings, ["---"] * len(headings), *rows]
    return "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)


def aligned(columns: Mapping[str, Mapping[str, float | None]]) -> str:
    """Unadjusted metrics first, with one column per set of results."""
    lines = [" " * 28 + "".join(f"{name:>14}" for name in columns)]
    for metric, heading in HEADINGS.items():
        values = [column[metric] for column in columns.values()]
        if metric != "hit_rate_100" or values[0] is not None:
            lines.append(f"{heading:28}" + "".join(f"{number(value):>14}" for value in values))
    return "\n".join(lines)


def run_summary(metrics: Mapping[str, Any]) -> str:
    timings, count = metrics["timings"], len(metrics["entities"])
    split = ", ".join(f"{name} {timings[name]:.1f}" for name in ("load", "compile", "train", "score"))
    lines = [
        f"{metrics['model']} on {metrics['dataset']}: means over {count} {'entity' if count == 1 else 'entities'}",
        aligned({metrics["model"]: metrics["mean"], "random scores": metrics["random"]["mean"]}),
        f"{timings['total']:.1f} s ({split})",
    ]
    if (protocol := metrics.get("protocol", {})).get("steps"):
        found = (number(one[protocol["average"]]["pa_f1"]) for one in (metrics, metrics["random"], metrics["constant"]))
        lines.append("Under the published protocol, F1 is {}. Random scores get {}, and a constant {}.".format(*found))
        for step in protocol["steps"]:
            marks = " [reads test rows]" * step["reads_test_rows"] + " [per-set constant]" * step["per_set_constant"]
            lines.append(f"- {step['step']}{marks}")
    if metrics["diverged"]:
        lines.append(f"diverged, and left out: {', '.join(metrics['diverged'])}")
    return "\n".join(lines)

"""Metrics as text."""

import statistics
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from mtad_jax.errors import listing
from mtad_jax.runs.spec import short_name

HEADINGS = {
    "auc_pr": "AUC-PR",
    "auc_roc": "AUC-ROC",
    "vus_pr": "VUS-PR",
    "precision": "Precision",
    "recall": "Recall",
    "f1": "F1",
    "fpr": "False-positive rate",
    "event_f1": "Event F1",
    "event_recall": "Event recall",
    "hit_rate_100": "HitRate@100%",
    "oracle_f1": "F1, best threshold (oracle)",
    "pa_f1": "F1, point-adjusted",
    "oracle_pa_f1": "F1, point-adjusted oracle",
}


def number(value: float | None) -> str:
    return "undefined" if value is None else f"{value:.3f}"


def bracketed(interval: Sequence[float] | None, signed: bool = False) -> str:
    """
    >>> bracketed([-0.01, 0.25], signed=True)
    '[-0.010, +0.250]'
    """
    return f"[{', '.join(format(end, '+.3f' if signed else '.3f') for end in interval)}]" if interval else ""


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


def aligned(columns: Mapping[str, Mapping[str, float | None]], intervals: Mapping[str, Any] | None = None) -> str:
    """Unadjusted metrics first, with one column per set of results. `intervals` are the first column's."""

    def line(heading: str, cells: list[str], interval: str) -> str:
        cells = [cell.rjust(max(14, len(name) + 2)) for cell, name in zip(cells, columns, strict=True)]
        return f"{heading:28}{cells[0]}{interval.rjust(17) if intervals else ''}{''.join(cells[1:])}"

    lines = [line("", list(columns), "95% interval")]
    for metric, heading in HEADINGS.items():
        values = [column[metric] for column in columns.values()]
        if metric != "hit_rate_100" or values[0] is not None:
            lines.append(line(heading, list(map(number, values)), bracketed((intervals or {}).get(metric))))
    return "\n".join(lines)


def _held_out_lines(figures: Mapping[str, float | None]) -> list[str]:
    ratio, explained = figures.get("error_vs_last_row"), figures.get("variance_explained")
    if ratio is None or explained is None:
        return []
    against = f"{ratio:.2f} times that of repeating the last row, and {1 - explained:.2f} times that of the mean"
    return [f"On held-out rows, its squared error is {against}."]


def run_summary(metrics: Mapping[str, Any]) -> str:
    timings, count = metrics["timings"], len(metrics["entities"])
    split = ", ".join(f"{name} {timings[name]:.1f}" for name in ("load", "compile", "train", "score"))
    model, seeds = short_name(metrics["model"]), len(metrics.get("seeds", ()))
    over = f"{count} {'entity' if count == 1 else 'entities'}" + f" and {seeds} seeds" * (seeds > 1)
    lines = [
        f"{model} on {short_name(metrics['dataset'])}: means over {over}",
        aligned({model: metrics["mean"], "random scores": metrics["random"]["mean"]}, metrics.get("interval")),
        *_held_out_lines(metrics.get("held_out", {})),
        f"{timings['total']:.1f} s ({split})",
    ]
    if (protocol := metrics.get("protocol", {})).get("steps"):
        figure, runs = protocol.get("figure", "pa_f1"), (metrics, metrics["random"], metrics["constant"])
        found = (number(one[protocol["average"]][figure]) for one in runs)
        said = "Under the published protocol, {} is {}. Random scores get {}, and a constant {}."
        lines.append(said.format("the oracle F1" if "oracle" in figure else "F1", *found))
        for step in protocol["steps"]:
            marks = " [reads test rows]" * step["reads_test_rows"] + " [per-set constant]" * step["per_set_constant"]
            lines.append(f"- {step['step']}{marks}{' [reads labels]' * step.get('reads_labels', False)}")
    if healthy := [name for name, one in metrics["entities"].items() if not one["anomaly_rate"]]:
        lines.append(f"no anomaly is labelled, so only false alerts are counted, in: {listing(healthy)}")
    if metrics["diverged"]:
        lines.append(f"diverged, and left out: {', '.join(metrics['diverged'])}")
    return "\n".join(lines)

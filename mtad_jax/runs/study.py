"""Variants of a run over several seeds, compared in a table. Finished runs are kept, so a study resumes."""

import dataclasses
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from mtad_jax import datasets
from mtad_jax.metrics import Labels
from mtad_jax.pipeline import store
from mtad_jax.pipeline.fleet import Fleet
from mtad_jax.runs.markdown import bracketed, markdown, with_spread
from mtad_jax.runs.run import finished
from mtad_jax.runs.seeds import Runs as Runs
from mtad_jax.runs.seeds import interval
from mtad_jax.runs.seeds import over_seeds as over_seeds
from mtad_jax.runs.seeds import seeded as seeded
from mtad_jax.runs.spec import RunSpec
from mtad_jax.support.files import file_stem, write_text

COLUMNS: dict[str, Callable[[Mapping[str, Any]], float | None]] = {
    "AUC-PR": lambda run: run["mean"]["auc_pr"],
    "VUS-PR": lambda run: run["mean"]["vus_pr"],
    "F1": lambda run: run["mean"]["f1"],
    "Event F1": lambda run: run["mean"]["event_f1"],
    "False-positive rate": lambda run: run["mean"]["fpr"],
    "Pooled point-adjusted F1": lambda run: run["pooled"]["pa_f1"],
    "The same, oracle threshold": lambda run: run["pooled"]["oracle_pa_f1"],
}


def variant(base: RunSpec, name: str, overrides: Mapping[str, Any], **fields: Any) -> RunSpec:
    folder = re.sub(r"[^\w.=-]+", "-", name).strip("-")
    return dataclasses.replace(
        base, out=base.out / folder, overrides={**base.overrides, **overrides}, report=False, **fields
    )


def comparison(heading: str, results: Mapping[str, Runs]) -> str:
    """Means over seeds, with their standard deviation, and an interval that counts the entities' spread too."""
    columns = dict(COLUMNS)
    if all("paper_protocol" in runs[0] for runs in results.values()):
        columns["The same, paper's score"] = lambda run: run["paper_protocol"]["pooled"]["oracle_pa_f1"]
    rows = [
        [name, *(with_spread([pick(run) for run in runs]) for pick in columns.values())]
        for name, runs in results.items()
    ]
    intervals = [bracketed(interval(runs, "auc_pr")) for runs in results.values()]
    if not any(intervals):  # one entity and one seed
        return markdown([heading, *columns], rows)
    with_intervals = ([*row, own] for row, own in zip(rows, intervals, strict=True))
    return markdown([heading, *columns, "AUC-PR's 95% interval"], with_intervals)


def publish(path: Path, table: str) -> None:
    write_text(path, table)
    print(f"{table}\nwrote {path}")


def saved_fleet(spec: RunSpec) -> Fleet:
    return store.load(spec.out / "model", spec.model)[0]


def saved_scores(spec: RunSpec) -> dict[str, tuple[dict[str, np.ndarray], Labels]]:
    """Each entity's arrays from the finished run, with its labels."""
    source, root, saved = spec.source(), datasets.data_root(spec.data_dir), {}
    for name in finished(spec)["entities"]:
        with np.load(spec.out / "scores" / f"{file_stem(name)}.npz") as arrays:
            saved[name] = dict(arrays), source.load(root, name, spec.splits_as_published).labels
    return saved

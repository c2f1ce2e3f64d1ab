"""What `tune` gains on a labelled set. Half of it is labelled for tuning, the other half is judged, and they swap."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from mtad_jax.metrics import Labels
from mtad_jax.metrics.summary import headline
from mtad_jax.online.detection import score_series
from mtad_jax.runs.markdown import markdown, number
from mtad_jax.runs.share import Share
from mtad_jax.tuning.examples import by_entity
from mtad_jax.tuning.fitting import fit_tuning

_Half = dict[str, slice]  # some entities' rows


def halves(rows: Mapping[str, int]) -> tuple[_Half, _Half]:
    """Every other entity, or the first and the second half of the only one."""
    if len(rows) == 1:
        ((name, count),) = rows.items()
        return {name: slice(count // 2)}, {name: slice(count // 2, None)}
    return dict.fromkeys([*rows][::2], slice(None)), dict.fromkeys([*rows][1::2], slice(None))


def before_and_after(share: Share) -> dict[str, Any]:
    """The means of the headline figures over both judged halves, and how many of the two tunings were kept."""
    fleet, figures, kept = share.fleet, dict[str, list](before=[], after=[]), 0
    labels = {name: share.labels[name].is_anomaly.astype(np.int8) for name in share.traces}
    both = halves({name: len(own) for name, own in labels.items()})
    for given, judged in (both, both[::-1]):
        series = {name: share.traces[name].series for name in given}
        entities = by_entity(score_series(fleet, series, is_tuning=True), labels)
        tuning, _ = fit_tuning(
            [part.rows(rows) for part, rows in zip(entities, given.values(), strict=True)], fleet.settings
        )
        series, kept = {name: share.traces[name].series for name in judged}, kept + bool(tuning)
        tuned = score_series(dataclasses.replace(fleet, tuning=tuning), series) if tuning else share.traces
        for name, rows in judged.items():
            if 0 < labels[name][rows].mean() < 1:
                for when, traces in (("before", share.traces), ("after", tuned)):
                    found = traces[name].rows
                    figures[when].append(
                        headline(Labels(labels[name][rows] > 0), found.score[rows], found.is_anomaly[rows])
                    )
    return {when: np.mean(found, axis=0).tolist() for when, found in figures.items()} | {"kept": kept}


def tuning_table(by_set: Mapping[str, Mapping[str, Any]]) -> str:
    def cells(before: Any, after: Any) -> list[str]:
        pairs = [f"{number(before[index])} / {number(after[index])}" for index in (0, 1, 3)]
        return [*pairs, f"{before[2]:.1%} / {after[2]:.1%}"]

    rows = [[name, f"{found['kept']} of 2", *cells(found["before"], found["after"])] for name, found in by_set.items()]
    means = (np.mean([found[when] for found in by_set.values()], axis=0) for when in ("before", "after"))
    headings = ["Untuned / tuned", "Tunings kept", "AUC-PR", "F1", "Event F1", "Normal rows flagged"]
    return markdown(headings, [*rows, ["mean", "", *cells(*means)]])

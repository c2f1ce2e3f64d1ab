"""The seven sets on which the default detector is judged, with one configuration for all."""

import dataclasses
import itertools
import json
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from mtad_jax import datasets
from mtad_jax.errors import require
from mtad_jax.metrics import Labels
from mtad_jax.metrics.summary import headline
from mtad_jax.online.detection import with_hindsight
from mtad_jax.pipeline.calibration.evidence import RELEASED
from mtad_jax.runs.fitting import fit_and_score
from mtad_jax.runs.markdown import markdown, number
from mtad_jax.runs.share import Share
from mtad_jax.runs.spec import RunSpec, short_name
from mtad_jax.runs.tuned import before_and_after
from mtad_jax.support.files import write_json
from mtad_jax.thresholds import make_rule

SUITE = ("smd", "smap", "msl", "tep", "batadal", "gecco", "daphnet")
_REWEIGHED = ("relations", "neighbours", "rhythm")
_FACTORS, _SENSITIVITIES = (0.0, 1.0, 2.0), (0.8, 1.0, 1.25)

Figures = Mapping[str, Any]  # by set, the means of AUC-PR, F1, the false-positive rate and event F1


def _mean(labels: Mapping[str, Labels], results: Mapping[str, tuple[np.ndarray, np.ndarray]]) -> list[float]:
    judged = [name for name in results if 0 < np.count_nonzero(labels[name].is_anomaly) < len(labels[name].is_anomaly)]
    require(judged, "no entity has both normal and anomalous test rows. Check the labels.")
    return np.mean([headline(labels[name], *results[name]) for name in judged], axis=0).tolist()


def figures(share: Share, hindsight: bool = False) -> list[float]:
    rows = {name: (with_hindsight(share.fleet, one) if hindsight else one).rows for name, one in share.traces.items()}
    return _mean(share.labels, {name: (one.score, one.is_anomaly) for name, one in rows.items()})


def reweighed(share: Share) -> Iterator[tuple[str, list[float]]]:
    """The figures for a grid of factors on the views' parts of the score, and of sensitivities."""
    fleet, method = share.fleet, share.fleet.settings.scoring.method
    for factors in itertools.product(_FACTORS, repeat=len(_REWEIGHED)):
        scores = {}
        for name, trace in share.traces.items():
            assert trace.context
            usual, scores[name] = fleet.entities[name].usual_parts(trace.context.parts), trace.rows.score.copy()
            require(usual, "--rotate needs the present steps. Drop the settings of the earlier ones.")
            for view, factor in zip(_REWEIGHED, factors, strict=True):
                for part in (view, RELEASED) if view == "neighbours" else (view,):
                    scores[name] += (factor - 1) * (trace.context.parts[part] - usual[part])
        for sensitivity in _SENSITIVITIES:
            config = fleet.settings.override({"threshold.sensitivity": sensitivity}).threshold
            rules = {name: make_rule(config, fleet.entities[name].references[method]) for name in scores}
            results = {name: (score, score > rules[name](score)) for name, score in scores.items()}
            yield " ".join(map(str, (*factors, sensitivity))), _mean(share.labels, results)


def _one_set(spec: RunSpec, rotate: bool, tune: bool) -> dict[str, Any]:
    path = spec.out / f"{short_name(spec.dataset)}.json"
    kept = json.loads(path.read_text(encoding="utf-8")) if path.exists() else {}
    if kept.get("request") != spec.request() or (rotate and not kept["grid"]) or (tune and not kept.get("tuned")):
        entities = spec.source().entities(datasets.data_root(spec.data_dir), spec.entities)
        share = fit_and_score(spec, entities, spec.checkpoint_folder(short_name(spec.dataset)))
        kept = {"request": spec.request(), "causal": figures(share), "hindsight": figures(share, True)}
        kept |= {"tuned": before_and_after(share)} if tune else {}
        write_json(path, kept := kept | {"grid": dict(reweighed(share)) if rotate else {}})
    return kept


def over_sets(spec: RunSpec, sets: Sequence[str], rotate: bool = False, tune: bool = False) -> dict[str, Figures]:
    """The `causal` figures, those with `hindsight`, and if asked the `grid` and the `tuned`. Finished sets are kept."""
    by_set = {short_name(name): _one_set(dataclasses.replace(spec, dataset=name), rotate, tune) for name in sets}
    parts = ("causal", "hindsight", *["grid"] * rotate, *["tuned"] * tune)
    return {part: {name: result[part] for name, result in by_set.items()} for part in parts}


def left_out_in_turn(grid: Mapping[str, Figures]) -> Figures:
    """Each set's figures under the grid's point that is best on the other sets, by AUC-PR + F1 - 3 false positives."""

    def merit(point: str, without: str) -> float:
        return float(sum(np.dot(points[point], [1, 1, -3, 0]) for name, points in grid.items() if name != without))

    return {name: points[max(points, key=lambda point: merit(point, name))] for name, points in grid.items()}


def without_each_view(grid: Mapping[str, Figures]) -> dict[str, Figures]:
    points = {f"no {view}": " ".join(str(float(other != view)) for other in (*_REWEIGHED, "")) for view in _REWEIGHED}
    return {name: {one: own[point] for one, own in grid.items()} for name, point in points.items()}


def _cells(values: Any) -> list[str]:
    return [number(values[0]), number(values[1]), number(values[3]), f"{values[2]:.1%}"]


def _with_mean(by_set: Figures) -> dict[str, Any]:
    return {**by_set, "the suite": np.mean(list(by_set.values()), axis=0)}


def suite_table(run: Mapping[str, Any]) -> str:
    causal, hindsight = _with_mean(run["causal"]), _with_mean(run["hindsight"])
    rows = [
        [name.upper() if name in SUITE else name, *_cells(one), number(hindsight[name][0])]
        for name, one in causal.items()
    ]
    if run.get("grid"):
        rows.append(
            ["the suite, each set left out", *_cells(_with_mean(left_out_in_turn(run["grid"]))["the suite"]), ""]
        )
    return markdown(["Set", "AUC-PR", "F1", "Event F1", "Normal rows flagged", "AUC-PR with hindsight"], rows)


def ablation_table(runs: Mapping[str, Figures]) -> str:
    rows = [
        [name, *(number(one[0]) for one in by_set.values()), *_cells(_with_mean(by_set)["the suite"])]
        for name, by_set in runs.items()
    ]
    sets = [name.upper() for name in next(iter(runs.values()))]
    return markdown(["AUC-PR", *sets, "Mean", "F1", "Event F1", "Normal rows flagged"], rows)


def constants_table(whole: Figures, changed: Mapping[tuple[str, float], Sequence[Figures]]) -> str:
    """`changed` has each constant's figures when it is halved and doubled. They are shown less the `whole` model's."""
    usual, rows = _with_mean(whole)["the suite"], []
    for (name, value), runs in changed.items():
        auc_pr, _, fpr, event_f1 = np.transpose([_with_mean(run)["the suite"] - usual for run in runs])
        cells = ((auc_pr, "+.3f"), (event_f1, "+.3f"), (fpr, "+.1%"))
        rows.append(
            [f"`{name}`", f"{value:g}", *(" / ".join(format(change, form) for change in pair) for pair, form in cells)]
        )
    return markdown(["Halved / doubled", "Value", "AUC-PR", "Event F1", "Normal rows flagged"], rows)

"""A run for each of several seeds, and one result folder for them all, with intervals."""

import dataclasses
import shutil
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import polars as pl

from mtad_jax.metrics.statistics import LEVEL, mean_of
from mtad_jax.metrics.summary import mean_over
from mtad_jax.pipeline import store
from mtad_jax.runs.curves import read_history, write_history
from mtad_jax.runs.run import METRICS, REPORT, finished, forget_earlier_run, require_outputs
from mtad_jax.runs.spec import RunSpec
from mtad_jax.support.files import write_json

Runs = Sequence[Mapping[str, Any]]  # one run's metrics for each seed

_UNBOUNDED = ("detection_delay", "false_alerts_per_1000")
_AVERAGED = ("mean", "pooled", "entities", "tuning", "not_tuning", "random", "constant", "paper_protocol", "held_out")


def seeded(spec: RunSpec, seed: int) -> RunSpec:
    checkpoints = spec.checkpoints and spec.checkpoints / f"seed-{seed}"
    return dataclasses.replace(spec, seed=seed, out=spec.out / f"seed-{seed}", checkpoints=checkpoints)


def by_entity(runs: Runs, metric: str) -> dict[str, list[float]]:
    """Each seed's value, for the entities that define the metric under every seed."""
    values = {name: [run["entities"].get(name, {}).get(metric) for run in runs] for name in runs[0]["entities"]}
    return {name: own for name, own in values.items() if None not in own}


def interval_of(values: np.ndarray, metric: str, level: float = LEVEL) -> list[float] | None:
    """For the mean of a (seed, entity) array, within the metric's range."""
    ends = mean_of(values).interval(level)
    return ends and np.clip(ends, 0, np.inf if metric in _UNBOUNDED else 1).tolist()


def interval(runs: Runs, metric: str) -> list[float] | None:
    """At 95%, for the mean over seeds and entities."""
    values = by_entity(runs, metric)
    return interval_of(np.array(list(values.values())).T, metric) if values else None


def _averaged(parts: Sequence[Any]) -> Any:
    """Trees of metrics, leaf by leaf."""
    known = [part for part in parts if part is not None]
    if not known or isinstance(known[0], str):
        return next(iter(known), None)
    if isinstance(known[0], Mapping):
        return {name: _averaged([part.get(name) for part in known]) for name in known[0]}
    return float(np.mean(known))


def combined(runs: Runs) -> dict[str, Any]:
    """The means over the seeds, as one run's metrics. An entity that diverged under any seed is left out."""
    first = runs[0]
    metrics = dict(first) | {name: _averaged([run[name] for run in runs]) for name in _AVERAGED if name in first}
    metrics["diverged"] = sorted({name for run in runs for name in run["diverged"]})
    metrics["entities"] = {name: one for name, one in metrics["entities"].items() if name not in metrics["diverged"]}
    metrics["mean"] = mean_over(list(metrics["entities"].values())) if metrics["entities"] else metrics["mean"]
    figures = [name for name in ("pa_f1", "oracle_pa_f1") if name in first["protocol"]]
    return metrics | {
        "seeds": [run["seed"] for run in runs],
        "request": first["request"] | {"seeds": [run["seed"] for run in runs]},
        "protocol": first["protocol"] | {name: _averaged([run["protocol"][name] for run in runs]) for name in figures},
        "timings": {name: round(sum(run["timings"].get(name, 0) for run in runs), 2) for name in first["timings"]},
        "interval": {metric: interval(runs, metric) for metric in first["mean"]},
        "by_seed": [{name: run[name] for name in ("seed", "mean", "entities")} for run in runs],
    }


def over_seeds(spec: RunSpec, seeds: Sequence[int]) -> Runs:
    return [finished(seeded(spec, seed)) for seed in seeds]


def run_seeds(spec: RunSpec, seeds: Sequence[int], run: Callable[[RunSpec], dict[str, Any]]) -> dict[str, Any]:
    """`run` each seed in OUT/seed-N. OUT gets their metrics and history, and the first one's scores and model."""
    require_outputs(spec)
    specs = [dataclasses.replace(seeded(spec, seed), report=spec.report and seed == seeds[0]) for seed in seeds]
    metrics, first = combined([run(one) for one in specs]), specs[0].out
    fleet, reading = store.load(first / "model", spec.model)
    store.save(fleet, spec.out / "model", reading)
    forget_earlier_run(spec.out)
    shutil.copytree(first / "scores", spec.out / "scores", dirs_exist_ok=True)
    if spec.report and (first / REPORT).exists():
        shutil.copyfile(first / REPORT, spec.out / REPORT)
    write_history(spec.out, pl.concat([read_history(one.out) for one in specs], how="diagonal_relaxed"), spec.title)
    write_json(spec.out / METRICS, metrics)
    return metrics

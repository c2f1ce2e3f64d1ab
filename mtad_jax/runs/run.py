"""One model on one benchmark set, from files to a result folder."""

import dataclasses
import functools
import json
import os
import platform
from collections.abc import Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax
import numpy as np

from mtad_jax import __version__, datasets
from mtad_jax.errors import require
from mtad_jax.metrics.summary import mean_over
from mtad_jax.models import registry
from mtad_jax.parallel.devices import device_memory_mb
from mtad_jax.parallel.hosts import Team
from mtad_jax.pipeline import store
from mtad_jax.result import Result
from mtad_jax.runs import curves
from mtad_jax.runs.fitting import fit_and_score
from mtad_jax.runs.judging import judge
from mtad_jax.runs.published import published_entities, run_published
from mtad_jax.runs.share import Share
from mtad_jax.runs.spec import RunSpec
from mtad_jax.support.checkpoints import digest
from mtad_jax.support.files import atomic_write, file_stem, write_json
from mtad_jax.support.machine import peak_memory_mb
from mtad_jax.support.outputs import require_can_write, require_safe
from mtad_jax.support.progress import log
from mtad_jax.support.timing import phase, stopwatch
from mtad_jax.tables import Layout
from mtad_jax.tables.options import RULES
from mtad_jax.training import skill

METRICS, REPORT = "metrics.json", "report.html"


def environment() -> dict[str, Any]:
    return {
        "versions": {"mtad_jax": __version__, "python": platform.python_version()}
        | {name: version(name) for name in ("jax", "flax", "optax", "orbax-checkpoint", "numpy", "scipy")},
        "hardware": {
            "backend": jax.default_backend(),
            "device": jax.local_devices()[0].device_kind,
            "devices": jax.device_count(),
            "hosts": jax.process_count(),
            "cores": os.cpu_count(),
            **device_memory_mb(),
        },
    }


def _write_scores(folder: Path, share: Share) -> None:
    paths = {name: folder / f"{file_stem(name)}.npz" for name in share.traces}
    for name, path in paths.items():
        fields = ("score", "threshold", "is_anomaly", "contribution", "paper_score")
        with atomic_write(path) as file:
            np.savez(file, **{field: getattr(share.traces[name].rows, field) for field in fields})


def forget_earlier_run(out: Path) -> None:
    """Remove the outputs that an earlier run lists, so that none of its entities lingers among the new ones."""
    for name in (read_metrics(out) or {}).get("entities", ()):
        (out / "scores" / f"{file_stem(name)}.npz").unlink(missing_ok=True)
    (out / METRICS).unlink(missing_ok=True)


def read_metrics(out: Path) -> dict[str, Any] | None:
    try:
        return dict(json.loads((out / METRICS).read_bytes()))
    except (OSError, ValueError, TypeError):
        return None


def _layout(spec: RunSpec, channels: tuple[str, ...]) -> Layout:
    """How `mtad detect` is to read the set's files."""
    own = spec.source().layout
    return dataclasses.replace(own(), fleet=True) if own else Layout(channels, fleet=True, rules=RULES)


def _held_out(training: Mapping[str, Mapping[str, float | None]]) -> dict[str, float | None]:
    return mean_over([{name: figures[name] for name in skill.FIGURES} for figures in training.values()])


def require_outputs(spec: RunSpec) -> None:
    require(not spec.out.is_file(), f"{spec.out} is a file, and a run writes a folder. Choose another --out.")
    store.require_writable(spec.out / "model")
    require_safe({name: spec.out / name for name in (METRICS, REPORT, curves.HISTORY, curves.PLOT)})
    for folder in (spec.out / "scores", spec.checkpoints or spec.out / "checkpoints"):
        require_can_write(folder, folder=True)


def run(spec: RunSpec) -> dict[str, Any] | None:
    """Writes `spec.out` and returns its metrics. With many hosts, all but the leader return None."""
    registry.recipe(spec.model)
    source = spec.source()
    require_outputs(spec)
    team = Team(spec.out / ".hosts", spec.host_timeout)
    published = None
    if spec.protocol == "published":
        require(team.size == 1, "the published protocol runs on one host. Drop the flags for many, or --protocol.")
    checkpoints = spec.checkpoint_folder(f"host-{team.index}")
    resumed = spec.resume and checkpoints.exists()
    with stopwatch() as seconds, team.working():
        with phase("load"):
            choose = functools.partial(source.entities, datasets.data_root(spec.data_dir))
            names = published_entities(spec, choose) if spec.protocol == "published" else choose(spec.entities)
        require(len(names) >= team.size, f"{team.size} hosts can't share {len(names)} entities. Use fewer hosts.")
        if spec.protocol == "published":
            published = run_published(spec, names, checkpoints)
            share = published.share
        else:
            share = fit_and_score(spec, team.share(names), checkpoints)
            if team.index:
                share.write(team.folder(team.index))
                team.hand_in()
                return None
            for folder in team.collect():
                share.absorb(folder)
            share.sort(names)
        fleet = share.fleet
        fleet.require_survivors()
        with phase("save"):
            store.save(fleet, spec.out / "model", dataclasses.asdict(_layout(spec, fleet.channels)))
            forget_earlier_run(spec.out)
            _write_scores(spec.out / "scores", share)
            curves.write_history(spec.out, curves.as_frame(fleet.history.values()), spec.title)
        with phase("metrics"):
            metrics = judge(spec, share, published)
        if spec.report:
            with phase("report"):
                steps = [one["step"] for one in metrics["protocol"].get("steps", ())]
                Result(fleet, share.traces, is_fleet=True).report(spec.out / REPORT, protocol=steps)
    timings = {
        name: round(value, 2)
        for name, value in (dict.fromkeys(("load", "compile", "train", "score"), 0) | seconds).items()
    }
    metrics = {
        "model": spec.model,
        "dataset": spec.dataset,
        "preset": spec.preset,
        "seed": spec.seed,
        "request": spec.request(),
        "config": fleet.settings.flat(),
        **environment(),
        "timings": timings,
        "resumed": resumed,
        "peak_memory_mb": peak_memory_mb(),
        "diverged": fleet.diverged,
        **metrics,
        "test_digests": {name: digest({"": one.series.values})[:12] for name, one in share.traces.items()},
        "held_out": _held_out(fleet.training),
        "training": fleet.training,
    }
    write_json(spec.out / METRICS, metrics)
    team.dismiss()
    return metrics


def run_alone(spec: RunSpec) -> dict[str, Any]:
    require(
        jax.process_count() == 1,
        "this runs on one host. For many, use experiments/train.py, with one --seed at a time.",
    )
    metrics = run(spec)
    assert metrics is not None
    return metrics


def finished(spec: RunSpec) -> dict[str, Any]:
    """The run's metrics: from its folder if the same run finished there, and otherwise by running or resuming it."""
    earlier = read_metrics(spec.out)
    if earlier and earlier.get("request") == spec.request():
        return earlier
    log.info("running %s", spec.out)
    # Checkpoints outside the run's folder are shared with other runs on purpose.
    return run_alone(dataclasses.replace(spec, resume=earlier is None or spec.checkpoints is not None))

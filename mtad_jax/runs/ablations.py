"""What each part of a model is worth: paired differences from the whole model, over entities and seeds."""

import dataclasses
import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from mtad_jax.errors import require
from mtad_jax.metrics.statistics import Difference, differences
from mtad_jax.models import registry
from mtad_jax.runs.markdown import bracketed, markdown, number
from mtad_jax.runs.run import finished
from mtad_jax.runs.seeds import seeded
from mtad_jax.runs.spec import RunSpec, short_name
from mtad_jax.runs.study import variant
from mtad_jax.settings import AS_IN_FORMAT_1
from mtad_jax.support.files import write_text

WHOLE = "whole model"
MEASURES = {"auc_pr": "AUC-PR", "oracle_pa_f1": "Oracle point-adjusted F1"}
_OWN_ERRORS = {**AS_IN_FORMAT_1, "scoring.method": "paper"}
_PAPER_PREFERS = {("gtad", "first channel only")}  # every other variant is one that its paper finds worse

Record = dict[str, Any]  # the `request`, and under `runs` each "variant/seed"'s figures


def variants(base: RunSpec) -> dict[str, RunSpec]:
    """A network is judged by its own errors, without the calibration that would make up for a missing part."""
    recipe = registry.recipe(base.model)
    hint = "Choose auto or one of the papers' models, or give your own a RECIPE with ablations."
    require(recipe.ablations, f"{short_name(base.model)} has no parts to leave out. {hint}")
    usual = {"model.targets": None, **recipe.overrides(base.preset, base.dataset)}
    changes = {WHOLE: {}, **{name: one for name, one in recipe.ablations.items() if {**usual, **one} != usual}}
    own_errors = _OWN_ERRORS if base.model != "auto" and base.preset == "fast" else {}
    base = dataclasses.replace(base, overrides={**own_errors, **base.overrides})
    return {name: variant(base, name, one) for name, one in changes.items()}


def _figures(run: Mapping[str, Any]) -> dict[str, Any]:
    entities = {name: one for name, one in run["entities"].items() if one["auc_pr"] is not None}
    by_entity = {name: [round(one[measure], 4) for measure in MEASURES] for name, one in entities.items()}
    return {
        "held_out": {name: value and round(value, 3) for name, value in run["held_out"].items()},
        "entities": by_entity,
    }


def _write(path: Path, record: Record) -> None:
    runs = ",\n".join(f"  {json.dumps(name)}: {json.dumps(one)}" for name, one in record["runs"].items())
    write_text(path, f'{{\n "request": {json.dumps(record["request"])},\n "runs": {{\n{runs}\n }}\n}}\n')


def run_ablations(base: RunSpec, seeds: Sequence[int], path: Path) -> Record:
    """Each run's figures go into `path` at once, and runs that it already holds aren't repeated."""
    specs, request = variants(base), {name: one for name, one in base.request().items() if name != "version"}
    request["recipe"] = {name: str(one) for name, one in registry.recipe(base.model).overrides(base.preset).items()}
    record = json.loads(path.read_bytes()) if path.exists() else {}
    record = record if record.get("request") == request else {"request": request, "runs": {}}
    for seed in seeds:
        for name, spec in specs.items():
            if f"{name}/{seed}" not in record["runs"]:
                record["runs"][f"{name}/{seed}"] = _figures(finished(seeded(spec, seed)))
                _write(path, record)
    return record | {"runs": {f"{name}/{seed}": record["runs"][f"{name}/{seed}"] for seed in seeds for name in specs}}


def _verdict(model: str, found: Difference) -> str:
    if not found.is_significant():
        return "can't be told"
    if model not in registry.PAPERS:
        return "better" if found.estimate.mean > 0 else "worse"
    return "holds" if (found.estimate.mean > 0) == ((model, found.first) in _PAPER_PREFERS) else "reversed"


def table(record: Record) -> str:
    """The tests are corrected for the model's number of variants, for each measure."""
    model, by_variant = record["request"]["model"], dict[str, list[Any]]()
    for key, figures in record["runs"].items():
        by_variant.setdefault(key.rpartition("/")[0], []).append(figures)
    entities = sorted(set.intersection(*(set(run["entities"]) for run in record["runs"].values())))
    require(entities, "no entity has an anomaly among its test rows, so nothing can be judged. Check the labels.")
    values = {
        name: np.array([[run["entities"][entity] for entity in entities] for run in runs])
        for name, runs in by_variant.items()
    }
    verdict = "The paper's claim" if model in registry.PAPERS else "Verdict"
    rows, headings = {name: [name, str(len(runs))] for name, runs in by_variant.items()}, [short_name(model), "Seeds"]
    for index, heading in enumerate(MEASURES.values()):
        own = {name: one[..., index] for name, one in values.items()}
        headings += [heading, "Change, with its 95% interval", verdict]
        rows[WHOLE] += [number(own[WHOLE].mean()), "", ""]
        for found in differences(own, [(name, WHOLE) for name in own if name != WHOLE]):
            change = f"{found.estimate.mean:+.3f} {bracketed(found.estimate.interval(), signed=True)}".strip()
            rows[found.first] += [number(own[found.first].mean()), change, _verdict(model, found)]
    for name, runs in by_variant.items():
        errors = [run["held_out"]["error_vs_last_row"] for run in runs]
        rows[name].append("" if None in errors else f"{np.mean(errors):.2f}")
    return markdown([*headings, "Held-out error against the last row's"], rows.values())

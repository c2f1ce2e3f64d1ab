"""Take one model from its published protocol to the causal one, a step at a time.

python experiments/ladder.py --model dcff-mtad --dataset msl
"""

import dataclasses
from typing import Any

from mtad_jax.cli.arguments import run_parser, run_spec
from mtad_jax.cli.process import command, use_every_core
from mtad_jax.models import registry
from mtad_jax.runs.markdown import markdown, number
from mtad_jax.runs.protocols import Level, protocol_of
from mtad_jax.runs.run import finished
from mtad_jax.runs.study import publish, variant
from mtad_jax.settings import AS_IN_FORMAT_1


def _row(step: str, run: dict[str, Any], average: str, metric: str = "pa_f1") -> list[str]:
    return [step, number(run[average][metric]), number(run["mean"]["auc_pr"]), f"{run['pooled']['fpr']:.1%}"]


def main() -> None:
    base = run_spec(run_parser(__doc__, "dcff-mtad", "msl").parse_args(), "ladder")
    protocol, paper = protocol_of(base.model, base.dataset), registry.recipe(base.model).paper
    rule, average = (paper or {}).get("threshold.name", "ndt"), "pooled" if protocol.joined else protocol.average
    published = {
        "As published": {},
        "Scores aren't rescaled by their range on the test rows": {"rescale_parts": False}
        if protocol.rescale_parts
        else None,
        "Scores near the joins count": {"blank_seams": False} if protocol.blank_seams else None,
        "The threshold follows the paper's equations, with no constants for the set": {
            "level": Level(rule),
            "constants": {},
        },
    }
    own_score = {**AS_IN_FORMAT_1, "scoring.method": "paper", "threshold.name": rule}
    causal = {
        "A model and a threshold for each entity": own_score | {"scoring.reference": "training"},
        "The threshold is fitted on held-out rows": own_score,
    }

    rows, departures = list[list[str]](), dict[str, Any]()
    for step, change in published.items():
        if change is not None:
            departures = departures | change
            spec = variant(base, f"{len(rows)}", {}, protocol="published", departures=departures)
            rows.append(_row(step, finished(dataclasses.replace(spec, checkpoints=base.out / "published")), average))
    for step, overrides in causal.items():
        spec = variant(base, f"{len(rows)}", overrides, checkpoints=base.out / "causal")
        rows.append(_row(step, finished(spec), average))
    ours = finished(variant(base, "default", {}))
    rows.append(_row("Our preparation, calibration and threshold", ours, average))
    rows += [_row("The mean over entities", ours, "mean")] * (average != "mean")
    rows.append(_row("No point adjustment: the causal protocol", ours, "mean", "f1"))
    publish(base.out / "table.md", markdown(["Step", "F1", "Mean AUC-PR", "Normal rows flagged"], rows))


if __name__ == "__main__":
    with command():
        use_every_core()
        main()

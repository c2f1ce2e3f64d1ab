"""What mTranAD's network adds over a constant forecast, for each weight of its KL term.

python experiments/collapse.py
"""

from pathlib import Path
from typing import Any

import numpy as np

from mtad_jax import datasets
from mtad_jax.cli.arguments import names, run_parser, run_spec
from mtad_jax.cli.process import command, use_every_core
from mtad_jax.models import registry
from mtad_jax.online.detection import score_rows
from mtad_jax.runs.markdown import markdown, number
from mtad_jax.runs.run import finished
from mtad_jax.runs.spec import RunSpec, short_name
from mtad_jax.runs.study import publish, saved_fleet, variant


def _variants(steps: int) -> dict[str, dict[str, Any]]:
    plain = {"model.log_variance_shift": 0}
    return {
        "beta 1, summed over the window": plain | {"model.beta": 1, "model.kl": "window"},
        "beta 1, per element": plain | {"model.beta": 1},
        "beta 0.001, per element": plain | {"model.beta": 1e-3},
        "fast: beta 0.00001, and a quiet start": {},
        "the same, with five times the steps": {"training.steps": 5 * steps, "training.epochs": None},
        "no latent": {"model.variational": False},
    }


def _against_the_mean(spec: RunSpec, entity: str) -> list[str]:
    """On one entity's test rows: the variance explained, and how alike the score and the constant's are."""
    fleet = saved_fleet(spec)
    recording = spec.source().load(datasets.data_root(spec.data_dir), entity, True)
    name = spec.dataset if spec.dataset in fleet.entities else entity
    rows, span = score_rows(fleet, name, recording.test), fleet.entities[name].scaler.span
    missed, constant = (
        (((recording.test - one) / span) ** 2).sum(1) for one in (rows.expected, recording.train.mean(0))
    )
    return [f"{max(1 - missed.sum() / constant.sum(), 0):.0%}", number(np.corrcoef(rows.score, constant)[0, 1])]


def main() -> None:
    parser = run_parser(__doc__, model=None)
    parser.add_argument("--model", default="mtranad", help="mtranad, or your own with its settings, as file.py:name")
    parser.add_argument("--datasets", "--dataset", type=names, default=("nab", "mba"), metavar="A,B")
    parser.set_defaults(out=Path("runs/collapse"))
    arguments = parser.parse_args()
    base, rows = run_spec(arguments, "collapse"), []
    steps = registry.settings_for(base.model, 1, base.preset, overrides=base.overrides).training.steps or 600
    for dataset in arguments.datasets:
        for name, overrides in _variants(steps).items():
            spec = variant(base, f"{short_name(dataset)} {name}", overrides, dataset=dataset, protocol="published")
            run = finished(spec)
            figures = (number(run["pooled"][metric]) for metric in ("pa_f1", "auc_pr"))
            rows.append([dataset.upper(), name, *figures, *_against_the_mean(spec, next(iter(run["entities"])))])
        figures = (number(run["constant"]["pooled"][metric]) for metric in ("pa_f1", "auc_pr"))
        rows.append([dataset.upper(), "no network: the training mean", *figures, "", ""])
    headings = [
        "Set",
        "KL term",
        "F1 under its protocol",
        "AUC-PR",
        "Variance explained",
        "Correlation with the constant's score",
    ]
    publish(base.out / "table.md", markdown(headings, rows))


if __name__ == "__main__":
    with command():
        use_every_core()
        main()

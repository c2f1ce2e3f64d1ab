"""Vary one setting: the window, GTAD's theta, gamma in MTAD-GAT and DCFF-MTAD, or any other.

    python experiments/sensitivity.py --model gtad --dataset msl --field model.theta --values 0.5,1,2,4

Theta and gamma weigh the paper's own score, so the study uses that score for them, and trains only once.
"""

from statistics import fmean

from mtad_jax.cli.arguments import add_seeds, names, run_parser, run_spec
from mtad_jax.cli.process import command, use_every_core
from mtad_jax.report.figures import curves
from mtad_jax.runs.study import COLUMNS, comparison, over_seeds, publish, variant
from mtad_jax.training.resume import SCORE_WEIGHTS


def main() -> None:
    parser = run_parser(__doc__)
    parser.add_argument("--field", default="model.window")
    parser.add_argument("--values", type=names, default=("10", "25", "50", "100"), metavar="A,B")
    add_seeds(parser)
    arguments = parser.parse_args()
    base, field, results = run_spec(arguments, f"sensitivity-{arguments.field}"), arguments.field, {}
    scoring = {"scoring.method": "paper"} if field in SCORE_WEIGHTS else {}
    shared = base.out / "checkpoints" if scoring else None
    for value in arguments.values:
        spec = variant(base, f"{field}={value}", scoring | {field: value}, checkpoints=shared)
        results[value] = over_seeds(spec, arguments.seeds)
    publish(base.out / "table.md", comparison(field, results))
    shown = ("AUC-PR", "F1", "Pooled point-adjusted F1")
    lines = {name: [fmean(COLUMNS[name](run) or 0 for run in runs) for runs in results.values()] for name in shown}
    curves(base.out / "figure.png", base.title, field, arguments.values, lines)


if __name__ == "__main__":
    with command():
        use_every_core()
        main()

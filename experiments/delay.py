"""MTAD-GAT's figure 4: point-adjusted F1 when an event counts only if it is flagged within a delay.

python experiments/delay.py --model mtad-gat --dataset msl
"""

import numpy as np

from mtad_jax.cli.arguments import integers, run_parser, run_spec
from mtad_jax.cli.process import command, use_every_core
from mtad_jax.metrics import Scored, evaluate_fleet
from mtad_jax.metrics.summary import random_scores
from mtad_jax.report.figures import curves
from mtad_jax.runs.markdown import markdown, number
from mtad_jax.runs.study import publish, saved_scores, variant


def main() -> None:
    parser = run_parser(__doc__, "mtad-gat", "msl")
    parser.add_argument("--delays", type=integers, default=(0, 5, 10, 20, 50, 100), metavar="A,B")
    arguments = parser.parse_args()
    base, rng = run_spec(arguments, "delay"), np.random.default_rng(0)
    saved = saved_scores(variant(base, "run", {}))
    labels = {name: own for name, (_, own) in saved.items()}
    detectors = {
        base.model: {name: Scored(arrays["score"], arrays["is_anomaly"]) for name, (arrays, _) in saved.items()},
        "random scores": {name: random_scores(rng, len(own.is_anomaly)) for name, own in labels.items()},
    }
    lines = {
        name: [evaluate_fleet(labels, scored, 0, delay)["pooled"]["delay_pa_f1"] for delay in arguments.delays]
        for name, scored in detectors.items()
    }
    rows = [[name, *map(number, values)] for name, values in lines.items()]
    publish(base.out / "table.md", markdown(["Delay in rows", *map(str, arguments.delays)], rows))
    curves(
        base.out / "figure.png", f"Pooled point-adjusted F1 on {base.dataset}", "delay in rows", arguments.delays, lines
    )


if __name__ == "__main__":
    with command():
        use_every_core()
        main()

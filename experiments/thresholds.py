"""Compare every threshold, and the best one, on one trained fleet.

python experiments/thresholds.py --model dcff-mtad --dataset msl --set scoring.method=paper
"""

from mtad_jax.cli.arguments import run_parser, run_spec
from mtad_jax.cli.process import command, use_every_core
from mtad_jax.metrics import Scored, evaluate_fleet
from mtad_jax.runs.markdown import markdown, number
from mtad_jax.runs.study import publish, saved_fleet, saved_scores, variant
from mtad_jax.settings import THRESHOLDS
from mtad_jax.thresholds import LOOKS_AHEAD, make_rule


def main() -> None:
    base = run_spec(run_parser(__doc__).parse_args(), "thresholds")
    spec = variant(base, "run", {})
    saved = saved_scores(spec)
    labels, rows = {name: own for name, (_, own) in saved.items()}, []
    fleet = saved_fleet(spec)
    for rule in THRESHOLDS:
        config, scored = fleet.settings.override({"threshold.name": rule}).threshold, {}
        for name, (arrays, _) in saved.items():
            threshold = make_rule(config, fleet.entities[name].references[fleet.settings.scoring.method])
            scored[name] = Scored(arrays["score"], arrays["score"] > threshold(arrays["score"]))
        metrics = evaluate_fleet(labels, scored, buffer=0)
        mean, pooled = metrics["mean"], metrics["pooled"]
        rows.append(
            [rule + " (looks ahead)" * (rule in LOOKS_AHEAD), *map(number, (mean["f1"], mean["fpr"], pooled["pa_f1"]))]
        )
    rows.append(["best (oracle)", number(mean["oracle_f1"]), "", number(pooled["oracle_pa_f1"])])
    publish(
        base.out / "table.md", markdown(["Threshold", "F1", "False-positive rate", "Pooled point-adjusted F1"], rows)
    )


if __name__ == "__main__":
    with command():
        use_every_core()
        main()

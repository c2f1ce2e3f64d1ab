"""Long faults in a synthetic drifting process: how many of their rows are flagged, and how many normal ones.

python experiments/process.py
"""

import argparse
import typing
from pathlib import Path

from mtad_jax import Detector
from mtad_jax.cli.process import command, use_every_core
from mtad_jax.datasets import synthetic
from mtad_jax.metrics import Scored, evaluate_fleet
from mtad_jax.runs.markdown import markdown
from mtad_jax.runs.study import publish

_FIRST_SEED = 1000  # the defaults were chosen on lower seeds
_DETECTORS = {
    "auto": Detector(),
    "auto, earlier steps": Detector(settings={"scoring.stages": "blended"}),
    "linear": Detector("linear"),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--processes", type=int, default=100, help="for each kind of fault")
    parser.add_argument("--out", type=Path, default=Path("runs/process"))
    arguments, rows = parser.parse_args(), []
    for fault in typing.get_args(synthetic.ProcessFault):
        plants = {str(index): synthetic.process(_FIRST_SEED + index, fault) for index in range(arguments.processes)}
        train, test, labels = (
            {n: getattr(one, part) for n, one in plants.items()} for part in ("train", "test", "labels")
        )
        rows.append([fault])
        for detector in _DETECTORS.values():
            scored = {name: Scored(one.score, one.is_anomaly) for name, one in detector.fit(train).detect(test).items()}
            mean = evaluate_fleet(labels, scored, buffer=0)["mean"]
            rows[-1].append(f"{mean['recall']:.0%} / {mean['fpr']:.0%}")
    publish(arguments.out / "table.md", markdown(["Fault rows / normal rows flagged", *_DETECTORS], rows))


if __name__ == "__main__":
    with command(quiet=True):
        use_every_core()
        main()

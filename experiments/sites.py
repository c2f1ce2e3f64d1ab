"""What `tune` gains on synthetic sites, whose faults resemble each other from one entity to the next.

python experiments/sites.py
"""

import argparse
from pathlib import Path

from mtad_jax import Detector
from mtad_jax.cli.process import command, use_every_core
from mtad_jax.datasets.sites import SITES, synthetic_site
from mtad_jax.metrics import Labels
from mtad_jax.runs.share import Share
from mtad_jax.runs.study import publish
from mtad_jax.runs.tuned import before_and_after, tuning_table


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--seed", type=int, default=1000, help="the defaults were chosen on seeds 0 and 1")
    parser.add_argument("--out", type=Path, default=Path("runs/sites"))
    arguments, by_site = parser.parse_args(), {}
    for name, site in SITES.items():
        entities = synthetic_site(site, arguments.seed)
        train, test, labels = ({entity: parts[index] for entity, parts in entities.items()} for index in range(3))
        result = Detector().fit(train).detect(test)
        by_site[name] = before_and_after(Share(result.fleet, result.traces, {n: Labels(y) for n, y in labels.items()}))
    publish(arguments.out / "table.md", tuning_table(by_site))


if __name__ == "__main__":
    with command():
        use_every_core()
        main()

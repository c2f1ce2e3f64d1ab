"""Say which runs differ by more than chance, with paired intervals, corrected tests and a diagram.

    python experiments/compare.py runs/mine runs/grid --out runs/comparison

A RUN is a folder that train.py wrote, or grid.py's folder, which stands for all its runs. The verdict is about the
first. docs/comparing.md has the method.
"""

import argparse
from pathlib import Path

from mtad_jax.cli.process import command
from mtad_jax.metrics.statistics import LEVEL, cliques
from mtad_jax.report.figures import critical_difference_diagram
from mtad_jax.runs.comparing import Comparison, aligned_runs
from mtad_jax.runs.study import publish
from mtad_jax.support.files import write_json
from mtad_jax.support.outputs import require_can_write


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("runs", type=Path, nargs="+", metavar="RUN")
    parser.add_argument("--out", type=Path, default=Path("runs/comparison"), help="default %(default)s")
    parser.add_argument("--metric", default="auc_pr", help="a key of metrics.json's mean (default %(default)s)")
    parser.add_argument("--level", type=float, default=LEVEL, help="the chance of any false finding (%(default)s)")
    arguments = parser.parse_args()
    comparison = Comparison(*aligned_runs(arguments.runs, arguments.metric), arguments.metric, arguments.level)
    require_can_write(arguments.out, folder=True)
    write_json(arguments.out / "comparison.json", comparison.to_json())
    publish(arguments.out / "table.md", comparison.to_markdown())
    ranks = comparison.ranks()
    critical_difference_diagram(
        arguments.out / "critical-difference.png",
        f"Mean rank by {comparison.heading}, over {len(comparison.entities)} entities",
        ranks,
        cliques(list(ranks), comparison.differences(), arguments.level),
        comparison.critical_difference(),
    )


if __name__ == "__main__":
    with command():
        main()

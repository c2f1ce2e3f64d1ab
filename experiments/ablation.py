"""Leave out each part that a model's paper leaves out, and test each change against the whole model.

python experiments/ablation.py --model gtad --dataset smd --seeds 0,1,2

A network is judged by its own errors, without the calibration that would make up for a missing part. Each variant
and seed is one run. Run it again to go on where it stopped.
"""

from pathlib import Path

from mtad_jax.cli.arguments import add_seeds, run_parser, run_spec
from mtad_jax.cli.process import command, use_every_core
from mtad_jax.runs.ablations import run_ablations, table
from mtad_jax.runs.spec import short_name
from mtad_jax.runs.study import publish


def main() -> None:
    parser = run_parser(__doc__)
    add_seeds(parser)
    parser.add_argument("--results", type=Path, metavar="DIR", help="keep the figures here, and not in OUT")
    arguments = parser.parse_args()
    base = run_spec(arguments, "ablation")
    path = (arguments.results or base.out) / f"ablation-{short_name(base.model)}.json"
    publish(base.out / "table.md", table(run_ablations(base, arguments.seeds, path)))


if __name__ == "__main__":
    with command():
        use_every_core()
        main()

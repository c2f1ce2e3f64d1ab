"""The seven-set table. Finished sets are kept, so it resumes.

    python experiments/suite.py

Takes about three minutes on two cores. `--rotate` adds the leave-one-set-out figure, and `--ablations` a table of
what each part is worth. `--tune` adds a table of what labels gain: half of each set's entities are given to `tune`,
the others are judged, and they swap.
"""

from typing import Any

from mtad_jax.cli.arguments import names, run_parser, run_spec
from mtad_jax.cli.process import command, use_every_core
from mtad_jax.errors import require, require_known
from mtad_jax.models import registry
from mtad_jax.runs import suite
from mtad_jax.runs.study import publish, variant
from mtad_jax.runs.tuned import tuning_table
from mtad_jax.support.outputs import require_can_write


def main() -> None:
    parser = run_parser(__doc__, model=None)
    parser.add_argument("--model", default="auto")
    parser.add_argument("--datasets", "--dataset", type=names, default=suite.SUITE, metavar="A,B")
    parser.add_argument("--rotate", action="store_true", help="choose weights on the other sets, and judge on each")
    parser.add_argument(
        "--tune", action="store_true", help="tune on the labels of half of each set, and judge the rest"
    )
    parser.add_argument("--ablations", type=names, nargs="?", const=("all",), default=(), metavar="A,B")
    arguments = parser.parse_args()
    base, known = run_spec(arguments, "suite"), registry.recipe(arguments.model).ablations
    require(
        not arguments.rotate or (base.model == "auto" and arguments.datasets[1:]), "--rotate needs auto, and two sets."
    )
    require_can_write(base.out, folder=True)
    ablations = list(known) if arguments.ablations == ("all",) else arguments.ablations
    for name in ablations:
        require_known("ablation", name, known)

    def run(name: str, rotate: bool = False, tune: bool = False) -> dict[str, Any]:
        return suite.over_sets(variant(base, name, known.get(name, {})), arguments.datasets, rotate, tune)

    whole = run("whole model", arguments.rotate, arguments.tune)
    publish(base.out / "table.md", suite.suite_table(whole))
    if arguments.tune:
        publish(base.out / "tuning.md", tuning_table({name.upper(): found for name, found in whole["tuned"].items()}))
    ablated = suite.without_each_view(whole["grid"]) if arguments.rotate else {}  # these need no run of their own
    ablated |= {name: run(name)["causal"] for name in ablations if name not in ablated}
    if ablated:
        publish(base.out / "ablations.md", suite.ablation_table({"whole model": whole["causal"]} | ablated))


if __name__ == "__main__":
    with command():
        use_every_core()
        main()

"""The seven-set table. Finished sets are kept, so it resumes.

    python experiments/suite.py

Takes about three minutes on two cores. `--rotate` adds the leave-one-set-out figure, and `--ablations` a table of
what each part is worth.
"""

import dataclasses
import json
from typing import Any

from mtad_jax import datasets
from mtad_jax.cli.arguments import names, run_parser, run_spec
from mtad_jax.cli.process import command, use_every_core
from mtad_jax.errors import require, require_known
from mtad_jax.models import registry
from mtad_jax.runs import suite
from mtad_jax.runs.fitting import fit_and_score
from mtad_jax.runs.spec import RunSpec, short_name
from mtad_jax.runs.study import publish, variant
from mtad_jax.support.files import write_json
from mtad_jax.support.outputs import require_can_write


def _one_set(spec: RunSpec, rotate: bool) -> dict[str, Any]:
    path = spec.out / f"{short_name(spec.dataset)}.json"
    kept = json.loads(path.read_text(encoding="utf-8")) if path.exists() else {}
    if kept.get("request") != spec.request() or (rotate and not kept["grid"]):
        entities = spec.source().entities(datasets.data_root(spec.data_dir), spec.entities)
        share = fit_and_score(spec, entities, spec.checkpoint_folder(short_name(spec.dataset)))
        kept = {"request": spec.request(), "causal": suite.figures(share), "hindsight": suite.figures(share, True)}
        write_json(path, kept := kept | {"grid": dict(suite.reweighed(share)) if rotate else {}})
    return kept


def main() -> None:
    parser = run_parser(__doc__, model=None)
    parser.add_argument("--model", default="auto")
    parser.add_argument("--datasets", "--dataset", type=names, default=suite.SUITE, metavar="A,B")
    parser.add_argument("--rotate", action="store_true", help="choose weights on the other sets, and judge on each")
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

    def run(name: str, rotate: bool = False) -> dict[str, Any]:
        spec = variant(base, name, known.get(name, {}))
        by_set = {
            short_name(one): _one_set(dataclasses.replace(spec, dataset=one), rotate) for one in arguments.datasets
        }
        parts = ("causal", "hindsight", *["grid"] * rotate)
        return {part: {one: result[part] for one, result in by_set.items()} for part in parts}

    whole = run("whole model", arguments.rotate)
    publish(base.out / "table.md", suite.suite_table(whole))
    ablated = suite.without_each_view(whole["grid"]) if arguments.rotate else {}  # these need no run of their own
    ablated |= {name: run(name)["causal"] for name in ablations if name not in ablated}
    if ablated:
        publish(base.out / "ablations.md", suite.ablation_table({"whole model": whole["causal"]} | ablated))


if __name__ == "__main__":
    with command():
        use_every_core()
        main()

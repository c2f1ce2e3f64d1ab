"""Leave out each part that a model's paper leaves out. Each variant is one run.

python experiments/ablation.py --model gtad --dataset msl --entities C-1,C-2,M-1

A network is judged by its own errors, without the seasons and limits that would make up for a missing part.
"""

import dataclasses

from mtad_jax.cli.arguments import add_seeds, run_parser, run_spec
from mtad_jax.cli.process import command, use_every_core
from mtad_jax.errors import require
from mtad_jax.models import registry
from mtad_jax.runs.study import comparison, over_seeds, publish, variant
from mtad_jax.settings import AS_IN_FORMAT_1


def main() -> None:
    parser = run_parser(__doc__)
    add_seeds(parser)
    arguments = parser.parse_args()
    base, recipe = run_spec(arguments, "ablation"), registry.recipe(arguments.model)
    require(recipe.ablations, f"{base.model} has no parts to leave out. Choose auto or one of the papers' models.")
    usual = {"model.targets": None, **recipe.overrides(base.preset, base.dataset)}
    variants = {"whole model": {}, **{name: one for name, one in recipe.ablations.items() if {**usual, **one} != usual}}
    plain = AS_IN_FORMAT_1 if base.model in registry.PAPERS and base.preset == "fast" else {}
    base = dataclasses.replace(base, overrides={**plain, **base.overrides})
    results = {name: over_seeds(variant(base, name, changes), arguments.seeds) for name, changes in variants.items()}
    publish(base.out / "table.md", comparison(base.model, results))


if __name__ == "__main__":
    with command():
        use_every_core()
        main()

"""Run models x data sets x seeds, and write a table with the spread. Run it again to go on where it stopped.

python experiments/grid.py --models auto,linear,gtad --datasets smd,msl --seeds 0,1,2
"""

from pathlib import Path

from mtad_jax import datasets
from mtad_jax.cli.arguments import add_protocol, add_seeds, names, run_parser, run_spec
from mtad_jax.cli.process import command, use_every_core
from mtad_jax.errors import listing, require
from mtad_jax.models import registry
from mtad_jax.runs.spec import short_name
from mtad_jax.runs.study import comparison, over_seeds, publish, variant
from mtad_jax.support.files import write_json
from mtad_jax.support.outputs import require_can_write


def main() -> None:
    parser = run_parser(__doc__, model=None)
    parser.add_argument("--models", "--model", type=names, default=registry.NAMES, metavar="A,B")
    parser.add_argument("--datasets", "--dataset", type=names, default=("smd", "smap", "msl"), metavar="A,B")
    parser.add_argument("--results", type=Path, help="also copy each run's metrics here, as <model>-<dataset>.json")
    add_seeds(parser)
    add_protocol(parser)
    arguments = parser.parse_args()
    base, results = run_spec(arguments, "grid"), {}
    for model in arguments.models:
        registry.recipe(model)
    for dataset in arguments.datasets:
        datasets.source(dataset)
    for given in (arguments.models, arguments.datasets):
        require(len(set(map(short_name, given))) == len(given), f"two of {listing(given)} have one name. Rename one.")
    if arguments.results:
        require_can_write(arguments.results, folder=True)

    for dataset in arguments.datasets:
        for model in arguments.models:
            name = f"{short_name(model)}-{short_name(dataset)}"
            spec = variant(base, name, {}, model=model, dataset=dataset)
            runs = results[spec.title] = over_seeds(spec, arguments.seeds)
            for run in runs if arguments.results else ():
                suffix = "-paper" * (base.preset == "paper") + "-published" * (base.protocol == "published")
                suffix += "-share" * bool(arguments.share)
                suffix += f"-seed{run['seed']}" if run["seed"] else ""
                write_json(arguments.results / f"{name}{suffix}.json", run)
    publish(base.out / "table.md", comparison("Run", results))


if __name__ == "__main__":
    with command():
        use_every_core()
        main()

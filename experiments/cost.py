"""Parameters and FLOPs, as in DCFF-MTAD's study, and seconds per epoch, as in GTAD's.

python experiments/cost.py --preset paper --dataset smd --entities machine-1-2
"""

from mtad_jax import datasets
from mtad_jax.cli.arguments import names, run_parser, run_spec
from mtad_jax.cli.process import command, use_every_core
from mtad_jax.models import registry
from mtad_jax.pipeline.fitting import fit_fleet
from mtad_jax.runs.cost import cost
from mtad_jax.runs.markdown import markdown
from mtad_jax.runs.study import publish
from mtad_jax.support.timing import stopwatch


def main() -> None:
    parser = run_parser(__doc__, model=None)
    parser.add_argument("--models", "--model", type=names, default=registry.PAPERS, metavar="A,B")
    parser.add_argument("--dataset", default="smd")
    parser.set_defaults(steps=200)  # with fewer, the fixed cost of starting would swell the epoch's time
    arguments = parser.parse_args()
    spec, rows = run_spec(arguments, "cost"), []
    source, root = spec.source(), datasets.data_root(spec.data_dir)
    entity = source.entities(root, spec.entities)[0]
    recording = source.load(root, entity, spec.preset == "paper")
    changes = {"model.targets": source.targets, "scoring.reference": "held-out", **spec.overrides}
    for name in arguments.models:
        settings = registry.settings_for(name, len(recording.channels), spec.preset, 0, changes, spec.dataset)
        model = registry.build(name, settings.model)
        with stopwatch() as seconds:
            fleet = fit_fleet(model, settings, recording.channels, {entity: recording.train})
        windows = (fleet.training[entity]["steps"] or 0) * settings.training.batch_size
        epoch = seconds["train"] * (len(recording.train) / windows if windows else 1)
        parameters, *flops = cost(model)
        rows.append([name, f"{parameters:,}", *(f"{count / 1e6:.1f}" for count in flops), f"{epoch:.1f}"])
    headings = [
        "Model",
        "Parameters",
        "MFLOP to train a window",
        "MFLOP to score one",
        f"Seconds per epoch of {entity}",
    ]
    publish(spec.out / "table.md", markdown(headings, rows))


if __name__ == "__main__":
    with command():
        use_every_core()
        main()

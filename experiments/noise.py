"""MTAD-TF's figure 4: Gaussian noise on the scaled training rows, with and without the first convolution.

python experiments/noise.py
"""

import dataclasses
from statistics import fmean

from mtad_jax.cli.arguments import add_seeds, names, run_parser, run_spec
from mtad_jax.cli.process import command, use_every_core
from mtad_jax.models import registry
from mtad_jax.report.figures import curves
from mtad_jax.runs.spec import short_name
from mtad_jax.runs.study import comparison, over_seeds, publish, variant
from mtad_jax.settings import AS_IN_FORMAT_1


def main() -> None:
    parser = run_parser(__doc__, "mtad-tf", "eeg")
    parser.add_argument("--variances", type=names, default=("0", "0.1", "0.2", "0.3", "0.4", "0.5"), metavar="A,B")
    add_seeds(parser)
    arguments = parser.parse_args()
    base, results = run_spec(arguments, "noise"), {}
    if base.preset == "fast":  # by the network's own errors, as in ablation.py
        base = dataclasses.replace(base, overrides={**AS_IN_FORMAT_1, **base.overrides})
    lines: dict[str, list[float]] = {}
    has_convolution = "model.first_conv" in registry.settings_for(base.model, 1).flat()
    variants = {"with the convolution": {"model.first_conv": True}, "without it": {"model.first_conv": False}}
    for label, own in (variants if has_convolution else {short_name(base.model): {}}).items():
        for variance in arguments.variances:
            name = f"{variance}, {label}"
            changes = {"data.noise_variance": variance, **own}
            runs = results[name] = over_seeds(variant(base, name, changes), arguments.seeds)
            for metric, heading in (("auc_pr", "AUC-PR"), ("pa_f1", "point-adjusted F1")):
                lines.setdefault(f"{heading}, {label}", []).append(fmean(run["mean"][metric] or 0 for run in runs))
    publish(base.out / "table.md", comparison("Noise variance", results))
    curves(base.out / "figure.png", base.title, "variance of the noise", arguments.variances, lines)


if __name__ == "__main__":
    with command():
        use_every_core()
        main()

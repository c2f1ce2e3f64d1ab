"""Halves and doubles each of the default detector's constants, and gives the effect on the suite. It resumes.

    python experiments/constants.py
    python experiments/constants.py --constants wild,margin --datasets smd,tep

Each run of the suite takes about a minute on two cores, so all the constants take over an hour.
"""

import dataclasses

from mtad_jax.cli.arguments import names, run_parser, run_spec
from mtad_jax.cli.process import command, use_every_core
from mtad_jax.errors import require_known
from mtad_jax.runs import suite
from mtad_jax.runs.study import publish, variant
from mtad_jax.support.constants import Constants
from mtad_jax.support.outputs import require_can_write


def main() -> None:
    defaults, parser = vars(Constants()), run_parser(__doc__, model=None)
    parser.add_argument("--datasets", type=names, default=suite.SUITE, metavar="A,B")
    parser.add_argument("--constants", type=names, default=tuple(defaults), metavar="A,B", help="default: all")
    arguments = parser.parse_args()
    base = dataclasses.replace(run_spec(arguments, "constants"), model="auto")
    require_can_write(base.out, folder=True)
    for name in arguments.constants:
        require_known("constant", name, defaults)

    def figures(title: str, overrides: dict[str, float]) -> suite.Figures:
        return suite.over_sets(variant(base, title, overrides), arguments.datasets)["causal"]

    whole, changed = figures("whole model", {}), {}
    for name in arguments.constants:
        values = (type(usual := defaults[name])(usual * factor) for factor in (0.5, 2))
        changed[name, defaults[name]] = [figures(f"{name}={value}", {f"auto.{name}": value}) for value in values]
    publish(base.out / "table.md", suite.constants_table(whole, changed))


if __name__ == "__main__":
    with command():
        use_every_core()
        main()

"""Train one model per entity of a benchmark set, and score its test rows.

    python experiments/train.py --model gtad --dataset smd

Takes a few minutes on two cores. docs/results.md has what to expect.
"""

import argparse

from mtad_jax.support.stopping import stop_on_signals


def _parser() -> argparse.ArgumentParser:
    from mtad_jax.cli.arguments import add_hosts, add_protocol, run_parser

    parser = run_parser(__doc__)
    add_protocol(parser)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--resume", action="store_true", help="go on from OUT's checkpoints, or just score again")
    parser.add_argument("--no-report", dest="report", action="store_false", help="skip OUT/report.html")
    add_hosts(parser, "a cluster's environment supplies these; every host must see OUT")
    return parser


def _train() -> None:
    from mtad_jax.cli.arguments import names_other_hosts, run_spec
    from mtad_jax.cli.process import command, show, use_every_core

    arguments = _parser().parse_args()
    with command():
        spec = run_spec(arguments)
        use_every_core()
        from mtad_jax.parallel import hosts
        from mtad_jax.runs.markdown import run_summary
        from mtad_jax.runs.run import run

        if names_other_hosts(arguments) or hosts.in_cluster():
            hosts.connect(arguments.coordinator, arguments.hosts, arguments.host_id)
        if metrics := run(spec):
            show(f"{run_summary(metrics)}\nwrote {spec.out}\n")


def main() -> None:
    """Imports come as late as they can, so that Ctrl-C works from the start and --help doesn't wait for JAX."""
    restore_signals = stop_on_signals()
    try:
        _train()
    finally:
        restore_signals()


if __name__ == "__main__":
    main()

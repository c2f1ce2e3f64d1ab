"""`mtad scan`."""

import argparse

from mtad_jax.cli.opening import new_detector
from mtad_jax.cli.results import check_outputs, write_outputs


def run(arguments: argparse.Namespace) -> None:
    check_outputs(arguments)
    write_outputs(arguments, new_detector(arguments).scan(arguments.data))

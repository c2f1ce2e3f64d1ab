"""`mtad detect`."""

import argparse

from mtad_jax.cli.opening import open_detector
from mtad_jax.cli.results import check_outputs, write_outputs


def run(arguments: argparse.Namespace) -> None:
    check_outputs(arguments, arguments.model.glob("manifest.json"))
    detector = open_detector(arguments)
    with detector.detecting(arguments.data, arguments.entity, arguments.state, arguments.hindsight) as result:
        write_outputs(arguments, result)

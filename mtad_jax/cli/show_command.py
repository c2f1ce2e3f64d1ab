"""`mtad show`."""

import argparse

from mtad_jax.cli.process import show
from mtad_jax.detector import Detector


def run(arguments: argparse.Namespace) -> None:
    show(Detector.load(arguments.model, arguments.factory).describe(arguments.entity))

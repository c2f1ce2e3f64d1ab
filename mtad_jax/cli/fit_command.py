"""`mtad fit`."""

import argparse

from mtad_jax.cli.arguments import overrides
from mtad_jax.cli.opening import reading
from mtad_jax.detector import Detector
from mtad_jax.engine import store
from mtad_jax.errors import listing
from mtad_jax.support.progress import log


def run(arguments: argparse.Namespace) -> None:
    store.require_writable(arguments.out)
    passed_on = ("preset", "seed", "targets", "exclude", "fill", "fill_value")
    detector = Detector(
        arguments.model,
        settings=overrides(arguments),
        reading=reading(arguments),
        **{name: getattr(arguments, name) for name in passed_on},
    )
    detector.fit(arguments.train).save(arguments.out)
    fleet, layout = detector.fleet_, detector.layout_
    log.info("time: %s", " and ".join(layout.time_columns) or "row numbers")
    log.info("channels: %s", listing(fleet.channels))
    if layout.fleet:
        log.info("entities: %s", listing(fleet.entities))
    log.info("saved the %s model in %s", arguments.model, arguments.out)

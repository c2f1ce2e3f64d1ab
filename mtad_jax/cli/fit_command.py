"""`mtad fit`."""

import argparse

from mtad_jax.cli.opening import new_detector
from mtad_jax.engine import store
from mtad_jax.errors import listing
from mtad_jax.support.progress import log


def run(arguments: argparse.Namespace) -> None:
    store.require_writable(arguments.out)
    detector = new_detector(arguments).fit(arguments.train)
    detector.save(arguments.out)
    fleet, layout = detector.fleet_, detector.layout_
    log.info("time: %s", " and ".join(layout.time_columns) or "row numbers")
    log.info("channels: %s", listing(fleet.channels))
    if layout.fleet:
        log.info("entities: %s", listing(fleet.entities))
    log.info("saved the %s model in %s. `mtad show` says what it has learnt.", arguments.model, arguments.out)

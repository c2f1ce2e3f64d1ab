"""`mtad fit`."""

import argparse

from mtad_jax.cli.opening import new_detector
from mtad_jax.engine import store
from mtad_jax.support.progress import log


def run(arguments: argparse.Namespace) -> None:
    store.require_writable(arguments.out)
    detector = new_detector(arguments).fit(arguments.train)
    detector.save(arguments.out)
    for line in detector.how_it_was_read():
        log.info("%s", line)
    log.info("saved the %s model in %s. `mtad show` says what it has learnt.", arguments.model, arguments.out)

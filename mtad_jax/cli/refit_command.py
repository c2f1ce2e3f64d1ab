"""`mtad refit`."""

import argparse

from mtad_jax.cli.opening import open_detector
from mtad_jax.errors import listing
from mtad_jax.pipeline import store
from mtad_jax.support.progress import log


def run(arguments: argparse.Namespace) -> None:
    store.require_writable(out := arguments.out or arguments.model)
    detector = open_detector(arguments).set_params(exclude=arguments.exclude)
    before = detector.fleet_.entities
    detector.refit(arguments.data, arguments.entity, labels=arguments.labels).save(out)
    fitted = [name for name, entity in detector.fleet_.entities.items() if entity is not before.get(name)]
    added, kept = [name for name in fitted if name not in before], len(detector.fleet_.entities) - len(fitted)
    if detector.layout_.fleet and not detector.fleet_.is_shared:
        anew = listing(name for name in fitted if name in before)
        log.info("fitted anew: %s. Added: %s. Kept as they were: %d.", anew or "none", listing(added) or "none", kept)
    log.info("saved the model in %s.", out)

"""`mtad fit`."""

import argparse
import shutil

from mtad_jax.cli.multi_host import wants_many_hosts, work_folder
from mtad_jax.cli.opening import new_detector
from mtad_jax.pipeline import store
from mtad_jax.support.progress import log
from mtad_jax.tables.verdicts import hint_at_labels


def _fit_alone(arguments: argparse.Namespace) -> None:
    detector, work = new_detector(arguments), work_folder(arguments.out) if arguments.resume else None
    table, usable = detector.read_to_fit(arguments.train, arguments.labels)
    if not arguments.labels:
        hint_at_labels(table)
    detector.fit_table(table, usable, work and work / "checkpoints-0").save(arguments.out)
    if work:
        shutil.rmtree(work, ignore_errors=True)
    for line in detector.how_it_was_read():
        log.info("%s", line)


def run(arguments: argparse.Namespace) -> None:
    store.require_writable(arguments.out)
    if wants_many_hosts(arguments):
        from mtad_jax.cli.fit_on_hosts import fit_on_hosts

        if not fit_on_hosts(new_detector(arguments), arguments):
            return
    else:
        _fit_alone(arguments)
    log.info("saved the %s model in %s. `mtad show` says what it has learnt.", arguments.model, arguments.out)

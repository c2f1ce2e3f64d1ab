"""`mtad backup`."""

import argparse

from mtad_jax.service.backup import back_up
from mtad_jax.support.progress import log


def run(arguments: argparse.Namespace) -> None:
    entities, events = back_up(arguments.state, arguments.out)
    log.info("entities: %s; events: %s", f"{entities:,}", f"{events:,}")
    log.info("wrote %s. To restore it, run mtad serve with --state %s", arguments.out, arguments.out)

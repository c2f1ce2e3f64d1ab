"""`mtad pull`."""

import argparse
from pathlib import Path

from mtad_jax.cli.config_file import options_of
from mtad_jax.cli.live_flags import require_extra
from mtad_jax.errors import require
from mtad_jax.service.config import Source


def run(arguments: argparse.Namespace) -> None:
    options = options_of(arguments)
    require(options.get("prometheus"), "pass --prometheus URL, as in --prometheus http://localhost:9090.")
    require(options.get("out"), "pass --out FILE, as in --out history.csv.")
    source = Source.of(options)
    require_extra()
    from mtad_jax.service.prometheus.pulling import pull

    pull(source, Path(options["out"]))

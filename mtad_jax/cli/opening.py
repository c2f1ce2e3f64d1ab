"""From flags to reading options, and to a new or saved detector."""

import argparse
from typing import TYPE_CHECKING

from mtad_jax.cli.arguments import overrides
from mtad_jax.cli.arguments import reading as reading
from mtad_jax.settings import on_top_of, require_changeable
from mtad_jax.support.progress import log

if TYPE_CHECKING:
    from mtad_jax.detector import Detector


def new_detector(arguments: argparse.Namespace) -> "Detector":
    from mtad_jax.detector import Detector

    passed_on = {
        name: getattr(arguments, name) for name in ("preset", "seed", "targets", "exclude", "fill", "fill_value")
    }
    return Detector(arguments.model, settings=overrides(arguments), reading=reading(arguments), **passed_on)


def open_detector(arguments: argparse.Namespace) -> "Detector":
    from mtad_jax.detector import Detector
    from mtad_jax.report.description import REFIT_HINT, has_earlier_steps

    changes = overrides(arguments)
    if getattr(arguments, "timezone", None):  # it now says only how to read times
        del changes["data.timezone"]
    require_changeable(changes)
    detector = Detector.load(arguments.model, arguments.factory)
    changes = on_top_of(detector.fleet_.settings, changes)
    if has_earlier_steps(detector.fleet_):
        log.info("this model's steps are %s", REFIT_HINT)
    return detector.set_params(settings=changes, reading=reading(arguments))

"""The outputs that `detect` and `scan` share."""

import argparse
import io
import os
from collections.abc import Iterable
from pathlib import Path

from mtad_jax.cli.process import show
from mtad_jax.result import Result, write_csv
from mtad_jax.support.files import atomic_write
from mtad_jax.support.outputs import require_safe
from mtad_jax.support.progress import log
from mtad_jax.tables.formats.sources import is_table_name, table_files

_SAID = 5


def check_outputs(arguments: argparse.Namespace, manifests: Iterable[Path] = ()) -> None:
    data: Path = arguments.data
    outputs = {
        f"--{name}": getattr(arguments, name, None)
        for name in ("out", "events", "incidents", "conditions", "report", "state")
    }
    tables = table_files(data).values() if data.is_dir() else [data]
    others = [arguments.config, *(source for source in arguments.maintenance or () if isinstance(source, str))]
    given = [Path(path) for path in others if path and os.path.isfile(path)]  # noqa: PTH113
    require_safe(outputs, [*tables, *manifests, *given], printing=not arguments.out)
    for path in filter(None, outputs.values()):
        if is_table_name(path) and Path(os.path.realpath(path)).parent == data.resolve():
            log.warning("%s will be read as a table the next time that %s is. Write it elsewhere.", path, data)


def write_outputs(arguments: argparse.Namespace, result: Result) -> None:
    events, episodes = result.events(arguments.min_duration, arguments.merge_gap), result.conditions()
    if arguments.out:
        result.write_csv(arguments.out)
    incidents = result.incidents(arguments.min_duration, arguments.merge_gap) if arguments.incidents else events
    for path, frame in ((arguments.events, events), (arguments.incidents, incidents), (arguments.conditions, episodes)):
        if path:
            with atomic_write(path) as file:
                write_csv(frame, file)
    if arguments.report:
        result.report(arguments.report, arguments.min_duration, arguments.merge_gap)
    if not arguments.out:
        # Polars would write to the descriptor itself, and hide a closed pipe behind a plain OSError.
        write_csv(result.to_polars(), text := io.BytesIO())
        show(text.getbuffer())
    log.info("%d of %d rows are anomalous; events: %d", result.is_anomaly.sum(), len(result.score), len(events))
    for entity, reason in episodes.select("entity", "reason").head(_SAID).rows():
        log.info("%s%s", f"{entity}: " * result.is_fleet, reason)
    if len(episodes) > _SAID:
        log.info("and %d more conditions, which --conditions FILE lists", len(episodes) - _SAID)

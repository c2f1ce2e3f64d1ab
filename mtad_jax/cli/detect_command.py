"""`mtad detect`."""

import argparse
import io
import os
from pathlib import Path

from mtad_jax.cli.opening import open_detector
from mtad_jax.cli.process import show
from mtad_jax.result import write_csv
from mtad_jax.support.files import atomic_write
from mtad_jax.support.outputs import require_safe
from mtad_jax.support.progress import log
from mtad_jax.tables.sources import is_table_name, table_files


def _check_outputs(arguments: argparse.Namespace) -> None:
    data: Path = arguments.data
    outputs = {"--out": arguments.out, "--events": arguments.events, "--report": arguments.report}
    tables = table_files(data).values() if data.is_dir() else [data]
    require_safe(outputs, [*tables, *arguments.model.glob("manifest.json")], printing=not arguments.out)
    for path in filter(None, outputs.values()):
        if is_table_name(path) and Path(os.path.realpath(path)).parent == data.resolve():
            log.warning("%s will be read as a table the next time that %s is. Write it elsewhere.", path, data)


def run(arguments: argparse.Namespace) -> None:
    _check_outputs(arguments)
    result = open_detector(arguments).detect(arguments.data, arguments.entity)
    events = result.events(arguments.min_duration, arguments.merge_gap)
    if arguments.out:
        result.write_csv(arguments.out)
    if arguments.events:
        with atomic_write(arguments.events) as file:
            write_csv(events, file)
    if arguments.report:
        result.report(arguments.report, arguments.min_duration, arguments.merge_gap)
    if not arguments.out:
        # Polars would write to the descriptor itself, and hide a closed pipe behind a plain OSError.
        write_csv(result.to_polars(), text := io.BytesIO())
        show(text.getbuffer())
    log.info("%d of %d rows are anomalous; events: %d", result.is_anomaly.sum(), len(result.score), len(events))

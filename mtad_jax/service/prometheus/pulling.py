"""Saves a query's history as a table that `fit` reads."""

import contextlib
import gzip
import time
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import polars as pl

from mtad_jax.errors import listing, require
from mtad_jax.service.config import Source
from mtad_jax.service.prometheus.range_queries import POINTS_FOR_HISTORY, RangeQueries
from mtad_jax.service.prometheus.spool import Spool, require_few_channels, scratch_folder, spooling
from mtad_jax.support.clocks import duration
from mtad_jax.support.files import atomic_write
from mtad_jax.support.outputs import require_safe
from mtad_jax.support.progress import log, progress

_UNWRITTEN = (".xlsx", ".xls", ".xlsb", ".xlsm", ".ods", ".npy", ".npz", ".lvm", ".zip", ".bz2", ".xz", ".zst")


def _frames(spool: Spool, channels: list[str]) -> Iterator[pl.DataFrame]:
    for entity in sorted(spool.labels):
        rows = spool.rows(entity)
        readings = {
            name: pl.Series(values, nan_to_null=True) for name, values in zip(rows.columns, rows.values.T, strict=True)
        }
        times = pl.Series(rows.seconds * 1000).round().cast(pl.Int64).cast(pl.Datetime("ms", "UTC"))
        empty = pl.repeat(None, len(times), dtype=pl.Float64, eager=True)
        leading = {"time": times, "entity": pl.repeat(entity, len(times), eager=True)}
        yield pl.DataFrame(leading | {name: readings.get(name, empty) for name in channels})


def _write(frames: Iterator[pl.DataFrame], path: Path, file: IO[bytes], scratch: Path) -> None:
    """An entity at a time, so that memory doesn't grow with the fleet."""
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    if suffix in (".parquet", ".pq"):
        parts = []
        for index, frame in enumerate(frames):
            frame.write_parquet(part := scratch / f"{index}.parquet")
            parts.append(part)
        pl.scan_parquet(parts, glob=False).sink_parquet(file)
        return
    packed: Any = gzip.GzipFile("", "wb", 4, file) if path.suffix.lower() == ".gz" else contextlib.nullcontext(file)
    with packed as target:
        for index, frame in enumerate(frames):
            frame = frame.with_columns(pl.col("time").dt.to_string("%Y-%m-%dT%H:%M:%S%.fZ"))
            if suffix in (".json", ".jsonl", ".ndjson"):
                text = frame.write_ndjson()
            else:
                text = frame.write_csv(include_header=not index, separator="\t" if suffix == ".tsv" else ",")
            target.write(text.encode())


def pull(source: Source, out: Path) -> None:
    require(out.suffix.lower() not in _UNWRITTEN, f"can't write {out.suffix}. Name --out .csv, .csv.gz or .parquet.")
    require_safe({"--out": out})
    queries, rows = RangeQueries(source, points=POINTS_FOR_HISTORY), 0
    first, last = source.history_until(source.newest_step(time.time()))
    is_file = out.is_file() or not out.exists()  # the system's temporary folder may be in memory
    beside = next(place for place in out.resolve().parents if place.exists()) if is_file else None
    with scratch_folder(beside) as scratch, spooling(source, scratch / "spool", first, last) as spool:
        with progress("pulling", source.history_steps) as advance:
            for page in queries.back_from(last, first):
                spool.add(page, page.arrivals)
                rows += sum(len(arrival.seconds) for arrival in page.arrivals)
                advance(page.last - page.first + 1)
        channels = sorted({name for entity in spool.labels for name in spool.latest_series(entity)})
        barren = listing(repr(query.promql) for query in source.queries if query not in queries.metrics or not channels)
        require(channels, f"{barren} gave no readings in the last {duration(source.history)}. Check the query.")
        if barren:
            log.warning("%s gave no series.", barren)
        require_few_channels(len(channels), "the fleet")
        with atomic_write(out) as file:
            _write(_frames(spool, channels), out, file, scratch)
    log.info("entities: %d (%s)", len(spool.labels), listing(sorted(spool.labels), 5))
    log.info("channels: %d (%s)", len(channels), listing(channels, 5))
    log.info("wrote %s rows to %s. Next: mtad fit %s --out model", f"{rows:,}", out, out)

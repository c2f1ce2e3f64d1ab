"""What an engineer waits for: each streamed row, and reading a large file, beside Polars' bare parser.

python benchmarks/latency.py
"""

import argparse
import datetime
import multiprocessing
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

sys.path.insert(0, str(Path(__file__).resolve().parent.parent))

from benchmarks import cases
from mtad_jax.cli.arguments import names
from mtad_jax.cli.process import command
from mtad_jax.runs.markdown import markdown
from mtad_jax.support.files import write_json
from mtad_jax.support.machine import peak_memory_mb
from mtad_jax.support.outputs import require_safe
from mtad_jax.tables import read_table


def stream_latency(model: str) -> dict[str, Any]:
    from mtad_jax import Detector

    rows = cases.fleet_rows(1, 3000)[0]
    stream, seconds = Detector(model, steps=1).fit(rows[:2000]).stream(), []
    for row in rows[2000:]:
        started = time.perf_counter()
        stream.update(row)
        seconds.append(time.perf_counter() - started)
    median, slow = 1e3 * np.quantile(seconds[1:], [0.5, 0.99])
    return {"model": model, "first_row_seconds": seconds[0], "median_ms": median, "p99_ms": slow}


def _write_file(path: Path, rows: int) -> None:
    frame = pl.DataFrame(np.random.default_rng(0).normal(100, 20, (rows, 50)))
    times = datetime.datetime(2024, 1, 1) + pl.duration(seconds=pl.int_range(rows))
    frame.select(times.alias("time"), pl.all()).write_csv(path, float_precision=3, datetime_format="%F %T")


def _write_long_file(path: Path, readings: int) -> None:
    """A historian's export of 50 tags, each at its own times."""
    rng, row = np.random.default_rng(0), np.arange(readings)
    milliseconds = 1_700_000_000_000 + row * 200 + rng.integers(0, 200, readings)
    columns = {"Time": pl.Series(milliseconds).cast(pl.Datetime("ms")), "TagName": "TT" + pl.Series(row % 50).cast(str)}
    frame = pl.DataFrame(columns | {"Value": pl.Series(rng.normal(100, 20, readings))})
    frame.write_csv(path, float_precision=3, datetime_format="%F %T%.3f")


def _read_file(path: Path, ours: bool) -> dict[str, Any]:
    started = time.perf_counter()
    read_table(path) if ours else pl.read_csv(path, try_parse_dates=True)
    seconds, reader = time.perf_counter() - started, "mtad_jax" if ours else "polars.read_csv"
    return {
        "file": path.stem,
        "reader": reader,
        "seconds": seconds,
        "peak_mb": peak_memory_mb(),
        "file_mb": path.stat().st_size / 2**20,
    }


def table(results: dict[str, Any]) -> str:
    streams = [
        "{model}|{median_ms:.2f}|{p99_ms:.2f}|{first_row_seconds:.1f}".format(**one) for one in results["stream"]
    ]
    reads = ["{file}|{reader}|{file_mb:,.0f}|{seconds:.1f}|{peak_mb:,.0f}".format(**one) for one in results["read"]]
    return "\n".join(
        markdown(headings.split("|"), [row.split("|") for row in rows])
        for headings, rows in (
            ("Model|Median ms|99th percentile ms|First row s", streams),
            ("File|Reader|File MB|Seconds|Peak MB", reads),
        )
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--models", type=names, default=("auto", "gtad", "mtranad"), metavar="A,B")
    parser.add_argument("--rows", type=int, default=1_000_000, help="of the wide file; the long ones have 1x and 10x")
    parser.add_argument("--out", type=Path, default=Path("runs/latency.json"))
    arguments = parser.parse_args()
    require_safe({"--out": arguments.out})
    spawn = multiprocessing.get_context("spawn")
    with tempfile.TemporaryDirectory() as folder, ProcessPoolExecutor(1, spawn, max_tasks_per_child=1) as fresh:
        results: dict[str, Any] = {"read": []}
        files: dict[str, Any] = {f"{arguments.rows:,} rows": (_write_file, arguments.rows)}
        files |= {f"{count:,} readings": (_write_long_file, count) for count in (arguments.rows, 10 * arguments.rows)}
        for name, (write, size) in files.items():
            fresh.submit(write, path := Path(folder) / f"{name}.csv", size).result()
            results["read"] += fresh.map(_read_file, [path] * 2, (True, False))
            path.unlink()
        results["stream"] = list(fresh.map(stream_latency, arguments.models))
    write_json(arguments.out, results)
    print(f"{table(results)}wrote {arguments.out}")


if __name__ == "__main__":
    with command():
        main()

"""`mtad demo`."""

import argparse
import datetime
from pathlib import Path

import polars as pl

from mtad_jax.cli.arguments import overrides
from mtad_jax.cli.process import show
from mtad_jax.datasets import demo
from mtad_jax.errors import require
from mtad_jax.runs.markdown import run_summary
from mtad_jax.runs.run import read_metrics, run_alone
from mtad_jax.runs.spec import RunSpec
from mtad_jax.support.files import write_text


def _samples(out: Path) -> dict[Path, str]:
    """One server's rows as a user's own files, to try `fit` and `detect` on."""
    server = demo.load(out, "web-1")
    table = pl.concat(
        pl.DataFrame(part.round(3), list(server.channels), nan_to_null=True) for part in (server.train, server.test)
    )
    minutes = pl.duration(minutes=5 * pl.int_range(len(table)))
    table = table.select(
        (datetime.datetime(2026, 1, 1) + minutes).dt.to_string("%Y-%m-%d %H:%M").alias("time"), pl.all()
    )
    history, recent = table[: len(server.train)], table[len(server.train) :]
    labels = recent.select("time", label=pl.Series(server.labels.is_anomaly).cast(int))
    parts = {"history": history, "recent": recent, "labels": labels}
    return {out / f"{name}.csv": part.write_csv() for name, part in parts.items()}


def write_samples(out: Path) -> None:
    for path, text in _samples(out).items():
        write_text(path, text)


def _require_no_strangers(out: Path) -> None:
    """The samples have names that a user's own files may have too."""
    if (read_metrics(out) or {}).get("dataset") != "demo":
        for path, text in _samples(out).items():
            ours = not path.exists() or path.read_bytes() == text.encode()
            require(ours, f"the demo would replace {path}, which it didn't write. Choose another --out.")


def run(arguments: argparse.Namespace) -> None:
    if arguments.live:
        from mtad_jax.cli import live_demo

        return live_demo.run(arguments)
    require(arguments.listen is None, "--listen is for the live demo. Add --live.")
    out = arguments.out
    _require_no_strangers(out)
    spec = RunSpec(
        arguments.model, "demo", out, preset=arguments.preset, seed=arguments.seed, overrides=overrides(arguments)
    )
    summary = run_summary(run_alone(spec))
    write_samples(out)
    advice = f"Open {out / 'report.html'}, or try: mtad fit {out / 'history.csv'} --out model"
    show(f"{summary}\nThe data is synthetic. {advice}\n")

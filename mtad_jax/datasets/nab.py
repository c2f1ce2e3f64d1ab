"""The seven realKnownCause series of the Numenta Anomaly Benchmark (Ahmad et al., 2017)."""

import json
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import polars as pl

from mtad_jax.datasets.download import fetched, upstream
from mtad_jax.datasets.reading import around, reading
from mtad_jax.datasets.recording import Recording
from mtad_jax.metrics import Labels

_TRAINING_SHARE = 0.3


def entities(root: Path, wanted: Sequence[str] | None) -> list[str]:
    names = [Path(path).stem for path in upstream() if Path(path).match("NAB/*.csv")]
    return fetched(root, names, wanted, "NAB/labels.json", "NAB/{}.csv")


def load(root: Path, name: str, paper: bool = False) -> Recording:
    """Trains on the first 30% and tests on the rest. The paper's protocol trains on the test series itself."""
    with reading(root / "NAB" / f"{name}.csv") as path:
        table = pl.read_csv(path.read_bytes(), schema_overrides={"value": pl.Float64})
        values, times = table.select("value").to_numpy(), table["timestamp"]
        seconds = times.str.to_datetime("%F %T").dt.epoch("s").cast(pl.Float64).to_numpy()
    with reading(root / "NAB" / "labels.json") as path:
        stamps = [stamp[:19] for stamp in json.loads(path.read_text(encoding="utf-8"))[f"realKnownCause/{name}.csv"]]
    truth = around(np.flatnonzero(times.is_in(stamps)), 4, 3, len(values))
    if paper:
        return Recording(values, values, ("value",), Labels(truth))
    split = int(_TRAINING_SHARE * len(values))
    return Recording(
        values[:split], values[split:], ("value",), Labels(truth[split:]), None, *np.split(seconds, [split])
    )

"""The Battle of the Attack Detection Algorithms (Taormina et al., 2018): a simulated water network, hourly."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import polars as pl

from mtad_jax.datasets.download import fetch
from mtad_jax.datasets.reading import choose, csv_content, reading
from mtad_jax.datasets.recording import Recording
from mtad_jax.metrics import Labels

_TRAIN = "BATADAL/BATADAL_dataset03.csv"
_TESTS = {"2016": "BATADAL/BATADAL_dataset04.csv", "2017": "BATADAL/BATADAL_test_dataset.zip"}
# The published attacks' starts and hours. The files' own flags are incomplete.
_ATTACKS = {
    "2016": "09-13T23 50, 09-26T11 24, 10-09T09 60, 10-29T19 94, 11-26T17 60, 12-06T07 94, 12-14T15 110",
    "2017": "01-16T09 70, 01-30T08 65, 02-09T03 31, 02-12T01 31, 02-24T05 100, 03-10T14 80, 03-25T20 30",
}


def entities(root: Path, wanted: Sequence[str] | None) -> list[str]:
    chosen = choose(list(_TESTS), wanted)
    fetch(root, [_TRAIN, *(_TESTS[name] for name in chosen)])
    return chosen


def _read(path: Path) -> tuple[pl.DataFrame, np.ndarray]:
    """The readings, to the two decimals that the test files have, and their times."""
    with reading(path):
        table = pl.read_csv(csv_content(path), infer_schema=False).rename(str.strip).select(pl.all().str.strip_chars())
        seconds = (table["DATETIME"] + ":00").str.to_datetime("%d/%m/%y %H:%M").dt.epoch("s").to_numpy()
        return table.select(pl.exclude("DATETIME", "ATT_FLAG").cast(pl.Float64).round(2)), seconds.astype(float)


def load(root: Path, name: str, paper: bool = False) -> Recording:
    (train, train_seconds), (test, seconds) = _read(root / _TRAIN), _read(root / _TESTS[name])
    truth = np.zeros(len(test), bool)
    for start, hours in map(str.split, _ATTACKS[name].split(",")):
        since = seconds - np.datetime64(f"{name}-{start}", "s").astype(int)
        truth |= (since >= 0) & (since < 3600 * int(hours))
    return Recording(
        train.to_numpy(), test.to_numpy(), tuple(train.columns), Labels(truth), None, train_seconds, seconds
    )

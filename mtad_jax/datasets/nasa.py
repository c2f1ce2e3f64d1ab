"""SMAP and MSL (Hundman et al., KDD 2018). Column 0 is the telemetry, and the rest are one-hot commands."""

import json
from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import polars as pl

from mtad_jax.datasets.download import fetch
from mtad_jax.datasets.reading import choose, reading
from mtad_jax.datasets.recording import Recording
from mtad_jax.errors import require
from mtad_jax.metrics import Labels

_TABLE = "SMAP_MSL/labeled_anomalies.csv"


def _files(channel: str) -> list[str]:
    return [f"SMAP_MSL/{part}/{channel}.npy" for part in ("train", "test")]


def _table(root: Path) -> list[tuple[str, str, list[list[int]]]]:
    with reading(root / _TABLE) as path:
        rows = pl.read_csv(path.read_bytes()).select("chan_id", "spacecraft", "anomaly_sequences").rows()
        return [(channel, spacecraft, json.loads(ranges)) for channel, spacecraft, ranges in rows]


def entities_of(spacecraft: str) -> Callable[[Path, Sequence[str] | None], list[str]]:
    def entities(root: Path, wanted: Sequence[str] | None) -> list[str]:
        fetch(root, [_TABLE])
        listed = Counter(channel for channel, craft, _ in _table(root) if craft == spacecraft)
        # P-2 is listed twice with different labels, and the published row counts leave it out.
        chosen = choose(sorted(channel for channel, count in listed.items() if count == 1), wanted)
        fetch(root, [path for channel in chosen for path in _files(channel)])
        return chosen

    return entities


smap_entities, msl_entities = entities_of("SMAP"), entities_of("MSL")


def _array(path: Path) -> np.ndarray:
    with reading(path):
        values = np.load(path)
    require(values.ndim == 2, f"{path} isn't a table of rows and channels. Replace it with the original file.")
    return values


def load(root: Path, channel: str, paper: bool = False) -> Recording:
    train, test = (_array(root / path) for path in _files(channel))
    truth = np.zeros(len(test), bool)
    for first, last in {name: ranges for name, _, ranges in _table(root)}[channel]:
        truth[first : last + 1] = True
    names = ("telemetry", *(f"command_{number}" for number in range(1, train.shape[1])))
    return Recording(train, test, names, Labels(truth))


def load_any(root: Path, channel: str) -> Recording:
    """P-2 too, by its second listing, whose first row is the one in TSB-AD's file name."""
    fetch(root, [_TABLE, *_files(channel)])
    return load(root, channel)

"""TSB-AD's multivariate files (Liu and Paparrizos, NeurIPS 2024), from a user's own copy."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl
from scipy import signal

from mtad_jax.datasets.reading import reading
from mtad_jax.errors import InputError, require

_ROWS, _LAGS, _FIRST_LAG = 20_000, 400, 3
_PERIODS, _WITHOUT_A_PERIOD = range(6, 304), 125


class BenchmarkFile(NamedTuple):
    """A detector is fitted on the first `train_rows`, and scores all the rows."""

    values: np.ndarray
    labels: np.ndarray
    train_rows: int
    vus_buffer: int


def vus_buffer(first_channel: np.ndarray) -> int:
    """As the benchmark sets it: the lag of the highest peak in the first channel's autocorrelation.

    >>> vus_buffer(np.sin(2 * np.pi * np.arange(1000) / 50)), vus_buffer(np.ones(1000))
    (50, 125)
    """
    centred = (values := np.asarray(first_channel[:_ROWS], float)) - values.mean()
    correlation = signal.correlate(centred, centred, method="fft")[len(centred) - 1 :][_FIRST_LAG : _LAGS + 1]
    (peaks,) = signal.argrelmax(correlation)
    period = _FIRST_LAG + int(peaks[correlation[peaks].argmax()]) if len(peaks) and np.ptp(values) else 0
    return period if period in _PERIODS else _WITHOUT_A_PERIOD


def load(path: Path) -> BenchmarkFile:
    if not (found := re.search(r"_tr_(\d+)_", path.name)):
        raise InputError(f"{path} has no _tr_ROWS_ in its name, as TSB-AD's files have. Move it away.")
    with reading(path):
        frame = pl.read_csv(path.read_bytes(), infer_schema=False).cast(pl.Float64).drop_nulls()
    require("Label" in frame.columns[1:], f"{path} has no Label column. Replace it with the original file.")
    values = frame.drop("Label").to_numpy()
    return BenchmarkFile(values, frame["Label"].to_numpy(), int(found[1]), vus_buffer(values[:, 0]))

"""One side of `ticks.py`. It also runs on the first release, whose streams take a row at a time."""

import sys
import time

import numpy as np
import polars as pl

from benchmarks import cases
from mtad_jax import Detector

_FIRST_SECOND = 1_700_000_000


class Ticker:
    def __init__(self, entities: int, channels: int, history: int, ticks: int, daily: int) -> None:
        count, rng = history + ticks, np.random.default_rng(0)
        values = cases.fleet_rows(entities, count, channels).swapaxes(0, 1).astype(float)
        step = 86_400 // 96 if daily else 60
        if daily:
            values = np.sin(2 * np.pi * (np.arange(count)[:, None, None] / 96 + rng.random((entities, channels))))
            values += rng.normal(0, 0.1, values.shape)
        seconds = _FIRST_SECOND + step * np.repeat(np.arange(count), entities)
        names = {"entity": [f"host-{index}" for index in range(entities)] * count}
        frame = pl.DataFrame(names | {"time": pl.Series(1000 * seconds).cast(pl.Datetime("ms"))})
        frame = frame.hstack(pl.DataFrame(values.reshape(-1, channels)))
        self._stream = Detector().fit(frame[: history * entities]).stream()
        self._ticks = frame[history * entities :].iter_slices(entities)

    def rate(self, ticks: int, together: bool) -> float:
        """Rows per second."""
        frames = [next(self._ticks) for _ in range(ticks)]
        rows, started = [] if together else pl.concat(frames).to_dicts(), time.perf_counter()
        for frame in frames if together else ():
            self._stream.update_many(frame)
        for row in rows:
            self._stream.update(row)
        return sum(map(len, frames)) / (time.perf_counter() - started)


if __name__ == "__main__":
    cases.serve(Ticker(*map(int, sys.argv[1:])))

"""One side of `release.py`. It uses only what dd04a6a offered too."""

import functools
import time
from collections.abc import Callable

from benchmarks import cases
from benchmarks.ticker import Ticker
from mtad_jax import Detector

_TICKS, _ROUNDS = 10, 40  # that a round takes, and that there are rows for


def _fit_and_detect(entities: int, rows: int, channels: int) -> Callable[[], object]:
    fleet = cases.fleet_rows(entities, 2 * rows, channels)
    train, test = (
        {str(index): values for index, values in enumerate(part)} for part in (fleet[:, :rows], fleet[:, rows:])
    )
    return lambda: Detector().fit(train).detect(test)


def _detect(model: str, rows: int) -> Callable[[], object]:
    values = cases.fleet_rows(1, 2000 + rows)[0]
    return functools.partial(Detector(model, steps=1).fit(values[:2000]).detect, values[2000:])


def _single_rows(model: str) -> Callable[[], object]:
    values = cases.fleet_rows(1, 2200)[0]
    stream = Detector(model, steps=1).fit(values[:2000]).stream()
    return lambda: list(map(stream.update, values[2000:]))


def _ticks(daily: bool) -> Callable[[], object]:
    return functools.partial(Ticker(300, 20, 500, _TICKS * _ROUNDS, daily).rate, _TICKS, True)


WORKLOADS: dict[str, Callable[[], Callable[[], object]]] = {
    "small-entities": functools.partial(_fit_and_detect, 600, 300, 8),
    "long-entities": functools.partial(_fit_and_detect, 4, 20_000, 38),
    "long-detect": functools.partial(_detect, "auto", 50_000),
    "network-detect": functools.partial(_detect, "mtad-tf", 10_000),
    "ticks": functools.partial(_ticks, False),
    "daily-ticks": functools.partial(_ticks, True),
    "single-rows": functools.partial(_single_rows, "auto"),
    "network-rows": functools.partial(_single_rows, "mtad-tf"),
}


class Timer:
    def __init__(self) -> None:
        self._prepared = functools.lru_cache(1)(lambda name: WORKLOADS[name]())

    def seconds(self, name: str) -> float:
        work, started = self._prepared(name), time.perf_counter()
        work()
        return time.perf_counter() - started


if __name__ == "__main__":
    cases.serve(Timer())

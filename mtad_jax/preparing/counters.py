"""Channels that only rise, and reset, become their rise per row."""

from collections.abc import Sequence

import numpy as np

_LEAST_RISES, _RISES_PER_RESET = 10, 20


def find_counters(values: np.ndarray) -> np.ndarray:
    """The numbers of the channels that are never negative, and whose rare falls take most of their value."""
    found = []
    for channel in np.flatnonzero((np.diff(values, axis=0) < 0).mean(0) <= 1 / _RISES_PER_RESET):
        known = values[np.isfinite(values[:, channel]), channel]
        steps = np.diff(known)
        rises, falls = (steps > 0).sum(), steps < 0
        if rises < max(_LEAST_RISES, _RISES_PER_RESET * falls.sum()) or known.min() < 0:
            continue
        if (known[1:][falls] <= known[:-1][falls] / 2).all():
            found.append(channel)
    return np.array(found, int)


class Rates:
    """Remembers each counter's last reading, and its time in rows. A reset, or a first reading, gives a gap."""

    def __init__(self, counters: np.ndarray) -> None:
        self._counters = counters
        self.state = {name: np.full(len(counters), np.nan) for name in ("reading", "read_at")}

    def __call__(self, values: np.ndarray, clock: np.ndarray) -> np.ndarray:
        if not len(self._counters):
            return values
        readings = np.vstack([self.state["reading"], values[:, self._counters]])
        readings[np.isinf(readings)] = np.nan
        times = np.vstack([self.state["read_at"], np.broadcast_to(clock.reshape(len(clock), -1), readings[1:].shape)])
        latest = np.maximum.accumulate(np.isfinite(readings) * np.arange(len(readings))[:, None])
        held, held_at = (np.take_along_axis(part, latest, 0) for part in (readings, times))
        rise, rows = readings[1:] - held[:-1], times[1:] - held_at[:-1]
        self.state = {"reading": held[-1], "read_at": held_at[-1]}
        rates, was_reset = values.astype(float), (rise < 0) & (readings[1:] <= held[:-1] / 2)
        rates[:, self._counters] = np.where(~was_reset & (rows > 0), rise / np.where(rows > 0, rows, 1), np.nan)
        return rates

    @staticmethod
    def of_tick(parts: Sequence["Rates"], values: np.ndarray, clock: np.ndarray) -> np.ndarray:
        """Each row is another entity's. They are taken as one entity that has all their channels."""
        counts = [len(one._counters) for one in parts]
        if not (counting := [one for one, count in zip(parts, counts, strict=True) if count]):
            return values
        entity = np.repeat(np.arange(len(parts)), counts)
        joined = Rates(entity * values.shape[1] + np.concatenate([one._counters for one in counting]))
        joined.state = {name: np.concatenate([one.state[name] for one in counting]) for name in joined.state}
        rates, stop = joined(values.reshape(1, -1), clock[None, entity]), 0
        for one in counting:
            own = slice(stop, stop := stop + len(one._counters))
            one.state = {name: array[own].copy() for name, array in joined.state.items()}
        return rates.reshape(values.shape)

"""From an entity's readings to rates and seasons: learnt from its training rows, and applied to new ones."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mtad_jax.preparing.counters import Rates, find_counters
from mtad_jax.preparing.filling import fill_gaps
from mtad_jax.preparing.phase import Phase
from mtad_jax.preparing.scaling import Scaler, absurd_readings
from mtad_jax.preparing.seasons import Season, fit_season
from mtad_jax.preparing.stacked_seasons import StackedSeasons
from mtad_jax.preparing.trimming import find_faults
from mtad_jax.settings import DataConfig

_USUAL = [0.005, 0.995]
_LEAST_SPAN = 0.2  # of the range with the season in it, so that a near-perfect pattern isn't held to perfection


class Habits(NamedTuple):
    """What an entity's readings are like. The defaults say that nothing is known, as in format 1."""

    interval: np.ndarray = np.array(np.nan)  # the median step, in seconds
    last_second: np.ndarray = np.array(np.nan)
    counters: np.ndarray = np.empty(0, int)
    season: Season | None = None
    mean: np.ndarray = np.empty(0)
    usual: np.ndarray = np.empty((2, 0))  # each channel's low and high, without its season
    set_aside: np.ndarray = np.empty((0, 3), int)  # start, stop and channel
    set_aside_seconds: np.ndarray = np.empty((0, 2))


class Training(NamedTuple):
    habits: Habits
    scaler: Scaler
    plain: np.ndarray  # rates without seasons, with NaN for gaps and for rows that aren't usable
    usable: np.ndarray


def _clock(first_row: int, count: int, seconds: np.ndarray | None, interval: np.ndarray) -> np.ndarray:
    """Time in rows."""
    return first_row + np.arange(count) if seconds is None or np.isnan(interval) else seconds / interval


def _fill_with_constant(readings: np.ndarray, config: DataConfig) -> np.ndarray:
    """Zero and fixed fills stand for readings. They can lie outside the others' range, and then belong to it."""
    return readings if config.fill in ("previous", "linear") else fill_gaps(readings, config, readings[0])


def learn_habits(
    values: np.ndarray, seconds: np.ndarray | None, usable: np.ndarray, config: DataConfig, window: int
) -> Training:
    values = np.where(usable[:, None] & np.isfinite(values), values.astype(float, copy=False), np.nan)
    steps = np.empty(0) if seconds is None else np.diff(np.unique(seconds))
    interval = np.array(np.median(steps) if len(steps) else np.nan)
    if config.drop_absurd:
        values[absurd_readings(values)] = np.nan
    counters = find_counters(values) if config.counters else np.empty(0, int)
    values = Rates(counters)(values, _clock(0, len(values), seconds, interval))
    values = np.where(usable[:, None], _fill_with_constant(values, config), np.nan)
    season, explained = None, np.zeros(1)
    if config.seasons:
        season, explained = fit_season(values, seconds if len(steps) else None, float(interval))
    plain, mean = values - explained, np.nansum(values, 0) / np.maximum(np.isfinite(values).sum(0), 1)

    set_aside, usable = find_faults(plain, window) if config.trim else np.empty((0, 3), int), usable.copy()
    for start, stop, _ in set_aside:
        usable[start:stop], plain[start:stop] = False, np.nan
    scaler = Scaler.fit(plain)
    if season:
        own = season.channels
        swing = np.maximum(_LEAST_SPAN * np.ptp(season.profile, axis=0) - scaler.span[own], 0)
        scaler.low[own] -= swing / 2
        scaler.span[own] += swing
    known = (column[~np.isnan(column)] for column in plain.T)
    usual = np.array([np.quantile(one, _USUAL) if len(one) else np.zeros(2) for one in known]).T
    times = np.full(len(values), np.nan) if seconds is None else seconds
    when = times[set_aside[:, :2] - [0, 1]]
    return Training(
        Habits(interval, np.array(times[-1]), counters, season, mean, usual, set_aside, when), scaler, plain, usable
    )


class Preparer:
    """Takes new rows in any pieces with the same result."""

    def __init__(self, habits: Habits, config: DataConfig) -> None:
        self._habits, self._config, self._rates = habits, config, Rates(habits.counters)
        self._phase = habits.season and Phase(habits.season, float(habits.interval), float(habits.last_second))

    @property
    def parts(self) -> dict[str, Rates | Phase]:
        """Those that have a `state`."""
        parts: dict[str, Rates | Phase] = {"rates": self._rates} if len(self._habits.counters) else {}
        return parts | ({"phase": self._phase} if self._phase else {})

    def __call__(self, values: np.ndarray, position: int, seconds: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """The readings with counters as rates, and the season's part of them."""
        habits = self._habits
        readings = self._rates(values, _clock(position, len(values), seconds, habits.interval))
        readings = _fill_with_constant(readings, self._config)
        if not (habits.season and self._phase):
            return readings, np.broadcast_to(0.0, readings.shape)
        own, season = habits.season.channels, np.zeros(readings.shape)
        season[:, own] = self._phase(readings[:, own] - habits.mean[own], position + np.arange(len(values)), seconds)
        return readings, season


class TickPreparer:
    """What the members' `Preparer`s would give, where each row is another member's."""

    def __init__(self, habits: Sequence[Habits], config: DataConfig) -> None:
        self._config, self._intervals = config, np.array([one.interval for one in habits])
        seasons = [one.season for one in habits]
        self._seasons = StackedSeasons(seasons, [one.mean for one in habits]) if any(seasons) else None

    def __call__(
        self,
        members: np.ndarray,
        preparers: Sequence[Preparer],
        values: np.ndarray,
        positions: np.ndarray,
        seconds: np.ndarray | None,
    ) -> tuple[np.ndarray, np.ndarray]:
        intervals = self._intervals[members]
        clock = positions if seconds is None else np.where(np.isnan(intervals), positions, seconds / intervals)
        readings = _fill_with_constant(Rates.of_tick([one._rates for one in preparers], values, clock), self._config)
        season, phases = np.zeros(readings.shape), {at: one._phase for at, one in enumerate(preparers) if one._phase}
        if phases and self._seasons:
            own = np.array(list(phases))
            times = None if seconds is None else seconds[own]
            season[own] = self._seasons(members[own], list(phases.values()), readings[own], positions[own], times)
        return readings, season

"""Scores a tick, which is one row from each of many entities, as their `Monitor`s would one by one."""

import functools
import heapq
import weakref
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from mtad_jax.conditions.interface import Sight
from mtad_jax.conditions.stacked_watches import StackedWatches
from mtad_jax.conditions.watch import Holding
from mtad_jax.engine.fleet import Fleet
from mtad_jax.engine.monitor import Context, Monitor, Rows, in_ranges, starts_afresh, tamed
from mtad_jax.preparing.filling import fill_gaps
from mtad_jax.preparing.preparer import TickPreparer
from mtad_jax.preparing.scaling import Scaler
from mtad_jax.scoring.last_rows import LastRowScorer
from mtad_jax.scoring.stacked_stages import StackedStages
from mtad_jax.scoring.stages.interface import Signal
from mtad_jax.support.rack import Rack, Slots, as_slots
from mtad_jax.support.trees import Arrays
from mtad_jax.thresholds.rules import next_thresholds


class Tick(NamedTuple):
    """Each row is another entity's. `holdings` has the conditions, for the rows that have any."""

    rows: Rows
    context: Context
    holdings: dict[int, list[Holding]]

    def of(self, at: int) -> tuple[Rows, Context]:
        """What that entity's `Monitor.observe` would have returned."""
        own, context = slice(at, at + 1), self.context
        parts = {name: part[own] for name, part in context.parts.items()}
        explained = Context(context.readings[own], context.season[own], parts, self.holdings.get(at, []))
        return Rows._make(part[own] for part in self.rows), explained


class _Seat:
    """A slot, which is free again once its monitor lets go of it, or is itself dropped."""

    def __init__(self, lockstep: "Lockstep", slot: int, free: list[int]) -> None:
        self.slot = slot
        self.give_back: Callable[[Monitor], None] = functools.partial(lockstep.give_back, slot)
        weakref.finalize(self, heapq.heappush, free, slot).atexit = False


class Lockstep:
    """For the monitors of one fleet. It holds their state stacked from tick to tick, until one is used alone."""

    def __init__(self, fleet: Fleet) -> None:
        self._fleet, self._targets = fleet, list(fleet.model.config.target_indices)
        self._members = {name: index for index, name in enumerate(fleet.entities)}
        self._learnt, self._trails, self._watches = Rack(), Rack(), StackedWatches()
        self._stages, self._free, self._slots = StackedStages(fleet.settings.scoring), list[int](), 0

    @functools.cached_property
    def _scorer(self) -> LastRowScorer:
        return LastRowScorer(self._fleet.model, [one.params for one in self._fleet.entities.values()])

    @functools.cached_property
    def _prepare(self) -> TickPreparer:
        return TickPreparer([one.habits for one in self._fleet.entities.values()], self._fleet.settings.data)

    def _seat(self, monitor: Monitor) -> int:
        slot, fitted = heapq.heappop(self._free) if self._free else self._slots, monitor.fitted
        self._slots = max(self._slots, slot + 1)
        own = {"member": np.array(self._members[monitor.entity]), "interval": fitted.habits.interval}
        self._learnt.put(slot, fitted.scaler._asdict() | own)
        self._trails.put(slot, monitor.trail)
        self._watches.put(slot, monitor.watch)
        if monitor.calibrator:
            self._stages.put(slot, monitor.calibrator)
        monitor.seat = _Seat(self, slot, self._free)
        return slot

    def give_back(self, slot: int, monitor: Monitor) -> None:
        monitor.trail = self._trails.copy_of(slot)
        self._watches.give_back(slot, monitor.watch)
        if monitor.calibrator:
            self._stages.give_back(slot, monitor.calibrator)

    def _windows(
        self, monitors: Sequence[Monitor], trails: Arrays, scaled: np.ndarray, interval: np.ndarray, seconds: np.ndarray
    ) -> np.ndarray:
        """Each row after its window. Moves `trails` on, all but the last readings."""
        timed = np.isfinite(seconds + interval) & (self._fleet.settings.scoring.lead_in == "bridge")
        first, windows = trails["position"] == 0, np.concatenate([trails["recent"], scaled[:, None]], axis=1)
        fresh = np.where(timed, starts_afresh(first, trails["last_second"], seconds, interval), first)
        for at in np.flatnonzero(fresh).tolist():
            windows[at, :-1] = monitors[at].lead_in(scaled[at], timed=not np.isnan(seconds[at]))
        trails["last_second"] = np.where(timed, seconds, trails["last_second"])
        trails["position"], trails["recent"] = trails["position"] + 1, windows[:, 1:]
        return windows

    def _calibrated(self, slots: Slots, monitors: Sequence[Monitor], own: np.ndarray, tick: Signal) -> tuple:
        if not monitors[0].calibrator:
            return own, {"error": own.sum(1)}
        tick = self._stages.run(slots, [one.calibrator for one in monitors if one.calibrator], tick)
        return tick.contribution[0].astype(np.float32), {name: part[0] for name, part in tick.parts.items()}

    def observe(
        self, monitors: Sequence[Monitor], values: np.ndarray, seconds: np.ndarray | None, texts: np.ndarray
    ) -> Tick:
        """The arrays have a row for each monitor, and no monitor comes twice."""
        slots = as_slots([one.seat.slot if one.seat else self._seat(one) for one in monitors])
        settings, targets = self._fleet.settings, self._targets
        learnt, trails = self._learnt.read(slots), self._trails.read(slots)
        scaler, position = Scaler._make(learnt[name] for name in Scaler._fields), trails["position"].copy()
        readings, season = self._prepare(
            learnt["member"], [one.preparer for one in monitors], values, position, seconds
        )
        plain = fill_gaps((readings - season)[None], settings.data, trails["last_reading"])[0]
        scaled, times = scaler.scale(plain), np.full(len(values), np.nan) if seconds is None else seconds
        windows = self._windows(monitors, trails, scaled, learnt["interval"], times)
        self._trails.write(slots, trails | {"last_reading": plain})

        own, residual = tamed(self._scorer.errors(learnt["member"], windows, position))
        levels, known = scaled[None, :, targets], np.isfinite(readings[None, :, targets])
        signal = Signal(residual[None], self._fleet.model.views, position, levels=levels, known=known)
        signal = signal if seconds is None else signal._replace(seconds=seconds[None])
        contribution, parts = self._calibrated(slots, monitors, own, signal)
        expected = scaler.unscale(levels[0] - residual[:, 0], targets) + season[:, targets]

        sight = Sight(values, in_ranges(scaler, plain), texts, seconds)
        holdings = self._watches.run(slots, [one.watch for one in monitors], sight)
        score = contribution.sum(1, dtype=float)
        threshold = next_thresholds([one.rule for one in monitors], score)
        is_anomaly = score > threshold
        for at, held in holdings.items():
            is_anomaly[at] |= any(one.kind in settings.threshold.alert_on for one in held)
        rows = Rows(score, threshold, is_anomaly, contribution, expected, own.sum(1))
        return Tick(rows, Context(readings, season, parts, []), holdings)

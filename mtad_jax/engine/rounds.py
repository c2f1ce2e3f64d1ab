"""Scores rows from any entities, each one's in order: in ticks where many have a few, and alone where one has many."""

import itertools
from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from mtad_jax.conditions.watch import Holding
from mtad_jax.engine.answers import Answers
from mtad_jax.engine.fleet import Fleet
from mtad_jax.engine.lockstep import Lockstep
from mtad_jax.engine.monitor import Monitor

_MOST_TICKS = 32  # beyond which an entity's rows are quicker alone
_ENTITIES_A_TICK = 2  # a tick's fixed cost is about that of as many entities alone


def _labels(holdings: Sequence[Holding], names: Sequence[str]) -> dict[int, list[str]]:
    by_row = defaultdict(list)
    for one in holdings:
        for row in range(one.start, one.stop):
            by_row[row].append(one.label(names))
    return by_row


class Rounds:
    """`names` are those of the channels and then the text columns."""

    def __init__(self, fleet: Fleet, names: Sequence[str]) -> None:
        self._lockstep, self._names = Lockstep(fleet), names
        self._reads_ahead = fleet.settings.data.fill == "linear"

    def _pieces(self, monitors: Sequence[Monitor]) -> Iterator[tuple[bool, Sequence[int]]]:
        """Whether each is a tick, and its rows."""
        if len(set(monitors)) == len(monitors):
            yield len(monitors) >= _ENTITIES_A_TICK, range(len(monitors))
            return
        by_monitor = defaultdict(list)
        for row, monitor in enumerate(monitors):
            by_monitor[monitor].append(row)
        most, ticks = min(_MOST_TICKS, len(by_monitor) // _ENTITIES_A_TICK), defaultdict(list)
        for rows in by_monitor.values():
            if len(rows) <= most:
                for number, row in enumerate(rows):
                    ticks[number].append(row)
            elif self._reads_ahead:
                yield from ((False, [row]) for row in rows)
            else:
                yield False, rows
        yield from ((True, rows) for rows in ticks.values())

    def _scored(
        self, is_tick: bool, monitors: Sequence[Monitor], values: np.ndarray, seconds: np.ndarray, codes: np.ndarray
    ) -> Answers:
        times = None if np.isnan(seconds[0]) else seconds
        if not is_tick:
            rows, context = monitors[0].observe(values, times, codes)
            return Answers.of(rows, _labels(context.conditions, self._names))
        tick = self._lockstep.observe(monitors, values, times, codes)
        labels = {row: [one.label(self._names) for one in held] for row, held in tick.holdings.items()}
        return Answers.of(tick.rows, labels)

    def score(self, monitors: Sequence[Monitor], values: np.ndarray, seconds: np.ndarray, codes: np.ndarray) -> Answers:
        """There is a monitor for each row. `seconds` is NaN for one without a time, and `codes` are its texts'."""
        parts, order, is_untimed = [], list[int](), np.isnan(seconds).tolist().__getitem__
        for is_tick, rows in self._pieces(monitors):
            for _, alike in itertools.groupby(sorted(rows, key=is_untimed) if is_tick else rows, is_untimed):
                order += (own := list(alike))
                columns = (column.take(own, 0) for column in (values, seconds, codes))
                parts.append(self._scored(is_tick, [monitors[row] for row in own], *columns))
        return parts[0] if len(parts) == 1 else Answers.joined(parts).take(np.argsort(order).tolist())

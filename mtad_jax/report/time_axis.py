"""Where each row lies on the time axis."""

import re
from typing import Any

import numpy as np

from mtad_jax.report.subject import Subject
from mtad_jax.support.clocks import HOUR, is_date
from mtad_jax.support.zones import wall_clock
from mtad_jax.tables.parsing.dates import zone_of_cell

_MOST_KNOTS = 2000
_BREAK = 10.5  # intervals, across which no line is drawn


def zone_offset(subject: Subject) -> float:
    """Seconds to add to UTC, so that the axis reads as the user's own times do."""
    zone = re.search(r":\d\d(?:[.,]\d+)?\s*([-+])(\d\d):?(\d\d)$", subject.sample_time)
    if (
        subject.zone
        and subject.seconds is not None
        and is_date(subject.seconds[0])
        and not zone_of_cell(subject.sample_time)
    ):
        return float(wall_clock(subject.seconds[:1], subject.zone)[0] - subject.seconds[0])
    return int(zone[1] + "1") * (int(zone[2]) * HOUR + int(zone[3]) * 60) if zone else 0


def time_axis(subject: Subject, entity_count: int) -> dict[str, Any]:
    """Knots to interpolate between: the ends, and both sides of the steps that are least like the usual one."""
    last = len(subject.score) - 1
    if subject.seconds is None:
        return {"kind": "row", "rows": [0, last], "x": [0, last], "breaks": []}
    x = np.maximum.accumulate(subject.seconds) + zone_offset(subject)
    steps, most = np.diff(x), max(_MOST_KNOTS // entity_count, 20)
    usual = np.median(steps) if len(steps) else 0
    odd = np.flatnonzero(np.abs(steps - usual) > 0.01 * usual)
    spread = np.linspace(0, last, most if len(odd) > most else 2).astype(int)
    odd = np.sort(odd[np.argsort(-np.abs(steps[odd] - usual))[:most]])
    knots = np.unique(np.r_[spread, odd, odd + 1])
    kind = "date" if is_date(x[0]) and is_date(x[-1]) else "clock" if ":" in subject.sample_time else "number"
    breaks = odd[steps[odd] > _BREAK * usual] if usual else odd[:0]
    return {"kind": kind, "rows": knots.tolist(), "x": x[knots].tolist(), "breaks": breaks.tolist()}

"""Looks for events in rows that came after later ones had been scored."""

import time

import numpy as np

from mtad_jax.online import adapting
from mtad_jax.online.events import ANOMALY, TOGETHER, find_events, severity
from mtad_jax.report.incidents import main_channels
from mtad_jax.service.arrivals import Arrival
from mtad_jax.service.entity_registry import EntityRegistry
from mtad_jax.service.intake import Intake
from mtad_jax.service.scorer import score
from mtad_jax.service.store.records import StoredEvent

ROWS_BEFORE, ROWS_AFTER = 120, 10  # that are read beside the late ones
_ROWS_AROUND, _MOST_STORED = 50, 2000


def score_late(registry: EntityRegistry, intake: Intake, arrival: Arrival, start: float, end: float) -> int:
    """The late rows lie between those times, and their number comes back. The entity's state stays as it is."""
    entity, seconds = registry.entities.get(arrival.entity), arrival.seconds
    count = int(np.count_nonzero((seconds >= start) & (seconds <= end)))
    if not (entity and count and (scorer := registry.scorer(entity))):
        return 0
    present, arrival = scorer.state, intake.as_its_model_reads(entity, arrival)
    scorer.restart()
    scorer.restore(adapting.inherited(scorer.state, [present]))
    results = score([scorer], [arrival])[0].results
    scorer.restore(present)
    assert results
    given = results.is_anomaly, severity(results.score, results.threshold), results.contribution, results.targets
    near = (TOGETHER + registry.config.merge_gap) * (intake.interval or 0)
    known = [other for other in registry.events.since(entity.name, seconds[0]) if other.kind == ANOMALY and other.blame]
    for found in find_events(*given, merge_gap=registry.config.merge_gap):
        began, ended = seconds[[found.start, found.end]].tolist()
        alike = (other for other in known if found.channels[0] in main_channels(other.blame))
        is_known = any(other.start_time - near <= ended and began <= other.end_time + near for other in alike)
        if is_known or ended < start or began > end:
            continue
        rows = slice(max(found.start - _ROWS_AROUND, found.end - _MOST_STORED, 0), found.end + _ROWS_AROUND)
        first, kept = registry.rows.first_late(entity), arrival.only(np.arange(len(seconds))[rows])
        registry.rows.add(entity, first, kept.seconds, kept, results.only(rows))
        event = StoredEvent.opened(entity, found, began)
        event.start, event.end = (first + row - rows.start for row in (found.start, found.end))
        event.end_time, event.closed_at = ended, time.time()
        intake.record(entity, scorer, event)
    return count

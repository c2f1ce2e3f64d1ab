"""Gives each new event its incident, by the rules of `report/incidents.py`, from the events so far."""

from mtad_jax.online.events import ANOMALY
from mtad_jax.report.incidents import ROWS_APART, blame_alike, main_channels
from mtad_jax.service.store.event_log import EventLog
from mtad_jax.service.store.records import StoredEvent

_SPREADING_ROWS = 30  # after one entity's event began, in which another's may have the same cause


def _channels(event: StoredEvent) -> list[str]:
    return main_channels(event.blame) if event.kind == ANOMALY else event.channels


def incident_of(log: EventLog, event: StoredEvent, interval: float) -> int | None:
    """None if it begins one."""
    reach = event.start_time - ROWS_APART * interval
    own = log.find(1, entity=event.entity, kind=event.kind)
    for other in [*own, *log.begun_near(event, _SPREADING_ROWS * interval)]:
        is_together = other.start_time <= event.end_time + ROWS_APART * interval and (
            other.closed_at is None or other.end_time >= reach
        )
        if other.incident and is_together and blame_alike(_channels(other), _channels(event)):
            return other.incident
    return None

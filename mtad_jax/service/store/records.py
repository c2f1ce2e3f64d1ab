"""What the service knows of each entity and each event. Times are seconds since 1970."""

import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Self

from mtad_jax.online.events import Event

_FIELD_OF = {"start": "start_time", "last": "end_time", "first_row": "start", "last_row": "end"}  # by column
_COLUMNS: tuple[str, ...] = (
    *_FIELD_OF,
    "entity",
    "labels",
    "kind",
    "opened_at",
    "closed_at",
    "severity",
    "channels",
    "reason",
)
_COLUMNS += ("lasted", "tally", "explained_at", "announced", "direction", "verdict", "incident", "alert_labels")
_TALLIED = 100  # channels
REAL, HARMLESS, NEW_NORMAL = VERDICTS = ("real", "harmless", "new-normal")


@dataclass
class Entity:
    name: str
    labels: Mapping[str, str]
    id: int = 0
    model: str | None = None
    member: str | None = None  # which of the model's entities scores this one
    warm_from: int = 0  # the first row that its model has seen
    next_row: int = 0
    last: float | None = None  # its last row's date, or when that arrived if it has none
    clock: float | None = None  # its last row's own time, whatever that counts
    highest_clock: float | None = None
    heard_at: float = 0.0
    ratio: float | None = None
    silence_limit: float | None = None
    fit_at: int | None = None  # it is due for a fit, outside the schedule, once it has this many rows
    fitted_at: float | None = None
    has_ended: bool = False  # it has gone, which is no alert. It is kept for its charts, and in case it returns
    unread_until: float = 0.0  # when the queries for its channels last failed, which is no silence of its own
    accepted: dict[str, list[str]] = field(default_factory=dict)  # by kind: channels that a verdict has made normal
    followed: dict[str, Any] = field(default_factory=dict)  # a change that a verdict accepted within the last day


@dataclass
class StoredEvent(Event):
    """An event, with what the service has done about it."""

    labels: Mapping[str, str] = field(default_factory=dict)
    opened_at: float = 0.0
    closed_at: float | None = None
    id: int = 0
    lasted: str = ""
    explained_at: int = -1  # the last row that the reason knows of
    announced: bool = False
    direction: str | None = None  # of its leading channel
    verdict: str | None = None
    incident: int | None = None  # the id of the first event that it shares a cause with
    alert_labels: Mapping[str, str] = field(default_factory=dict)  # fixed at its start, as they are an alert's identity

    @classmethod
    def opened(cls, entity: Entity, event: Event, seconds: float) -> Self:
        placed: Any = {"entity": entity.name, "start": max(event.start, 0), "start_time": seconds, "end_time": seconds}
        return cls(**vars(event) | placed, labels=entity.labels, opened_at=time.time())

    @classmethod
    def from_cells(cls, channels: list[str], shares: list[float], **cells: Any) -> Self:
        fields = {_FIELD_OF.get(column, column): cell for column, cell in cells.items()}
        return cls(blame=dict(zip(channels, shares, strict=False)), **fields)

    def cells(self) -> dict[str, Any]:
        """By column. A wide entity's tally keeps its leading channels, and the others' sum under the empty name."""
        cells = {column: getattr(self, _FIELD_OF.get(column, column)) for column in _COLUMNS}
        if len(self.blame) > _TALLIED:
            leading = {name: self.tally[name] for name in list(self.blame)[:_TALLIED]}
            cells["tally"] = leading | {"": sum(self.tally.values()) - sum(leading.values())}
        return cells | {"shares": [round(share, 4) for share in self.shares]}

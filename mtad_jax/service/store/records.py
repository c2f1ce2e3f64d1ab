"""What the service knows of each entity and each event. Times are seconds since 1970."""

from collections.abc import Mapping
from dataclasses import dataclass, field

ANOMALY = "anomaly"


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


@dataclass
class Incident:
    """A run of alerts, or an episode of a condition."""

    entity: str
    labels: Mapping[str, str]
    kind: str
    start: float
    last: float
    first_row: int
    last_row: int
    opened_at: float
    closed_at: float | None = None
    id: int = 0
    severity: float | None = None
    channels: list[str] = field(default_factory=list)
    shares: list[float] = field(default_factory=list)
    reason: str = ""
    lasted: str = ""
    tally: dict[str, float] = field(default_factory=dict)  # by channel: its score so far, or a condition's last row
    explained_at: int = -1  # the last row that the reason knows of
    announced: bool = False

    @property
    def rows(self) -> int:
        return self.last_row - self.first_row + 1

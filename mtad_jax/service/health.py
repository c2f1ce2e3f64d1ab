"""How the service itself is doing, for its log, its metrics and its page."""

import collections
import time
from collections.abc import Collection
from dataclasses import dataclass, field

from mtad_jax.support.progress import log

# The parts that can fail. Each Alertmanager goes by its address, and each query by `of_query`.
PROMETHEUS, STORE, FIT, NEW_FIT = "prometheus", "store", "fit", "first fit"
ENTITIES, SETTINGS, SILENCES = "entities", "settings", "silences"
_NOTICE_SECONDS, _MOST_NOTICES = 600, 10


def of_query(title: str) -> str:
    return f"query {title}"


@dataclass
class Health:
    ready: bool = False
    fitting: bool = False
    rows_scored: int = 0
    steps_lost: int = 0
    unwatched: int = 0  # entities over the limit, at the last step
    step_seconds: float | None = None  # that the last page took
    fits: collections.Counter[str] = field(default_factory=collections.Counter)
    unsent: collections.Counter[str] = field(default_factory=collections.Counter)  # by Alertmanager: too old events
    reached: dict[str, bool] = field(default_factory=dict)  # by part: whether the last try went well
    problems: dict[str, str] = field(default_factory=dict)
    _notices: dict[str, float] = field(default_factory=dict)

    def fail(self, part: str, error: object) -> None:
        text = str(error)
        if text not in self.problems.values():
            log.warning("%s", text)
        self.problems, self.reached[part] = self.problems | {part: text}, False

    def succeed(self, part: str) -> None:
        if part in self.problems:
            log.info("%s: well again", part)
            self.problems = {name: text for name, text in self.problems.items() if name != part}
        self.reached[part] = True

    def report(self, part: str, problem: object) -> None:
        self.fail(part, problem) if problem else self.succeed(part)

    def lose_steps(self, count: int) -> None:
        if count:
            self.steps_lost += count
            self.notice("Some steps couldn't be read in time, and are given up. No fault in them is seen.", logged=True)

    def keep_only(self, parts: Collection[str]) -> None:
        """Other settings may have other parts."""
        self.problems = {name: text for name, text in self.problems.items() if name in parts}

    def notice(self, text: str, logged: bool = False) -> None:
        """Shown on the page for a while."""
        if logged and text not in self.notices:
            log.warning("%s", text)
        others = [item for item in self._notices.items() if item[0] != text]
        self._notices = dict([*others[1 - _MOST_NOTICES :], (text, time.monotonic())])

    @property
    def notices(self) -> list[str]:
        return [text for text, since in self._notices.items() if time.monotonic() - since < _NOTICE_SECONDS]

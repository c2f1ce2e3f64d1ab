"""How the service itself is doing, for its log, its metrics and its page."""

import collections
import time
from dataclasses import dataclass, field

from mtad_jax.support.progress import log

PROMETHEUS, STORE, FIT = "prometheus", "store", "fit"  # parts; each Alertmanager goes by its address
_NOTICE_SECONDS, _MOST_NOTICES = 600, 10


@dataclass
class Health:
    ready: bool = False
    fitting: bool = False
    rows_scored: int = 0
    step_seconds: float | None = None  # that the last page took
    fits: collections.Counter[str] = field(default_factory=collections.Counter)
    reached: dict[str, bool] = field(default_factory=dict)  # by part: whether the last try went well
    problems: dict[str, str] = field(default_factory=dict)
    _notices: dict[str, float] = field(default_factory=dict)

    def fail(self, part: str, error: object) -> None:
        text = str(error)
        if self.problems.get(part) != text:
            log.warning("%s", text)
        self.problems, self.reached[part] = self.problems | {part: text}, False

    def succeed(self, part: str) -> None:
        if part in self.problems:
            log.info("%s: well again", part)
            self.problems = {name: text for name, text in self.problems.items() if name != part}
        self.reached[part] = True

    def notice(self, text: str, logged: bool = False) -> None:
        """Shown on the page for a while."""
        if logged and text not in self.notices:
            log.warning("%s", text)
        others = [item for item in self._notices.items() if item[0] != text]
        self._notices = dict([*others[1 - _MOST_NOTICES :], (text, time.monotonic())])

    @property
    def notices(self) -> list[str]:
        return [text for text, since in self._notices.items() if time.monotonic() - since < _NOTICE_SECONDS]

"""Rewrites a query so that it gives a few entities' series, and not the whole fleet's."""

import json
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

_MOST_VALUES = 50
_SELECTOR = re.compile(r"""([a-zA-Z_:][\w:]*)?\s*(?:\{((?:[^{}"'`#]|"(?:[^"\\]|\\.)*")*)\})?""")


def _quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)


class Selection(NamedTuple):
    """The series whose `label` has one of these `values`. An empty value stands for series without the label."""

    label: str
    values: tuple[str, ...]

    @classmethod
    def of(cls, names: Sequence[str], members: Iterable[Mapping[str, str]]) -> "Selection | None":
        """By the one of those labels that tells most of the `members` apart. None if that would save little."""
        members = list(members)
        choices = [cls(name, tuple(sorted({labels.get(name, "") for labels in members}))) for name in names]
        best = max(choices, key=lambda choice: len(choice.values), default=None)
        return best if best and 0 < len(best.values) <= _MOST_VALUES else None

    def applied_to(self, promql: str) -> str:
        r"""An expression is filtered afterwards, since a filter within it could change what it sums or joins.

        >>> print(Selection("pod", ("a.1", "b")).applied_to('load{job="x"}'))
        load{pod=~"a\\.1|b",job="x"}
        >>> print(Selection("pod", ("a",)).applied_to("x / y"))
        (x / y
        ) and on (pod) (label_replace(vector(1), "pod", "a", "", ""))
        """
        if selector := _SELECTOR.fullmatch(promql):
            pattern = "|".join(re.sub(r"([\\.+*?()|\[\]{}^$])", r"\\\1", value) for value in self.values)
            matchers = filter(None, (f"{self.label}=~{_quoted(pattern)}", (selector[2] or "").strip()))
            return f"{selector[1] or ''}{{{','.join(matchers)}}}"
        wanted = " or ".join(
            f'label_replace(vector(1), "{self.label}", {_quoted(value.replace("$", "$$"))}, "", "")'
            for value in self.values
        )
        return f"({promql}\n) and on ({self.label}) ({wanted})"  # the line ends any comment

"""Alertmanager's silences as maintenance windows, for `--use-silences`."""

import datetime
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from mtad_jax.errors import InputError
from mtad_jax.online.events import ANOMALY
from mtad_jax.service.alert_labels import AlertLabels
from mtad_jax.service.prometheus.connections import Connection
from mtad_jax.tables.ranges import Range

NOTE = "silences"

Silences = Mapping[str, Sequence[Any]]  # by id: the start, the end and the matchers, as JSON holds them
LabelsOf = Callable[[str], Mapping[str, str]]


def _matches(labels: Mapping[str, str], name: str, value: str, is_regex: bool, is_equal: bool) -> bool:
    given = labels.get(name, "")
    try:
        return (bool(re.fullmatch(value, given)) if is_regex else given == value) == is_equal
    except re.error:  # a pattern that only Go reads mustn't blind the service
        return False


class _Window(Range):
    """It is an entity's if it would silence any anomaly there. One of a single incident or condition is nobody's."""

    matchers: Sequence[Sequence[Any]]
    labels_of: LabelsOf

    def is_of(self, entity: str) -> bool:
        labels = self.labels_of(entity)
        return all(_matches(labels, *matcher) for matcher in self.matchers)


def as_windows(silences: Silences, alert_labels: AlertLabels, labels_of: LabelsOf) -> list[Range]:
    """`labels_of` gives an entity's own labels."""
    windows = list[Range]()
    for name, (start, end, matchers) in silences.items():
        windows.append(window := _Window(start, end, name))
        window.matchers = matchers
        window.labels_of = lambda entity: alert_labels.of_alert(entity, labels_of(entity), ANOMALY)
    return windows


def read_silences(connection: Connection) -> Silences:
    """Those that have expired too, for as long as Alertmanager keeps them."""
    answer = connection.send("GET", "/api/v2/silences")
    try:
        return {
            silence["id"]: [
                *(datetime.datetime.fromisoformat(silence[end]).timestamp() for end in ("startsAt", "endsAt")),
                [[one["name"], one["value"], one["isRegex"], one.get("isEqual", True)] for one in silence["matchers"]],
            ]
            for silence in answer.json()
        }
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{connection.title} didn't list its silences. Check the address, and any proxy.") from None

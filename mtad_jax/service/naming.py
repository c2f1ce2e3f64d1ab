"""From Prometheus's labels to names. `--by` labels name an entity, and the others that it takes name a channel."""

import collections
import functools
import json
import re
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from mtad_jax.service.config import Query
from mtad_jax.tables.options import tidy

WHOLE_FLEET = "all"  # the one entity, without `--by` labels

Spans = Mapping[str, tuple[int, int]]  # the first and last step of each of an entity's series


def entity_name(values: Sequence[str]) -> str:
    """
    >>> entity_name(["web:9100"]), entity_name(["node", "a/b"]), entity_name([])
    ('web:9100', 'node/a%2Fb', 'all')
    """
    if len(values) == 1:
        return values[0]
    return "/".join(value.replace("%", "%25").replace("/", "%2F") for value in values) or WHOLE_FLEET


def series_key(query: Query, labels: Mapping[str, str], by: Sequence[str]) -> str:
    """What a series is called within its entity, whatever other series there are."""
    hidden = (*by, *(() if query.name else ("__name__",)))
    shown = sorted(item for item in labels.items() if item[0] not in hidden)
    return json.dumps([query.name or labels.get("__name__") or tidy(query.promql), shown], separators=(",", ":"))


def _parts(key: str) -> tuple[str, dict[str, str]]:
    name, labels = json.loads(key)
    return name, dict(labels)


def _spelt(name: str, labels: Mapping[str, str], shown: Iterable[str]) -> str:
    pairs = ",".join(f"{label}={labels[label]}" for label in sorted(shown) if label in labels)
    return tidy(name + f"{{{pairs}}}" * bool(pairs))


def telling_labels(fleet: Iterable[Spans], lookback: int) -> dict[str, set[str]]:
    """By metric, the labels that differ among an entity's series at one time.

    A series that takes over from another, as after an upgrade, goes on with its channel. Prometheus repeats the old
    one for up to `lookback` steps, so that much overlap doesn't count, unless it is most of either series.
    """
    telling: dict[str, set[str]] = collections.defaultdict(set)
    for spans in fleet:
        by_metric = collections.defaultdict(list)
        for key, (first, last) in spans.items():
            name, labels = _parts(key)
            by_metric[name].append((first, last - min(lookback, (last - first) // 2), labels))
        for name, series in by_metric.items():
            alive_until, longest = -1, dict[str, str]()
            for first, last, labels in sorted(series, key=lambda span: span[:2]):
                if first <= alive_until:
                    telling[name] |= {label for label, _ in labels.items() ^ longest.items()}
                if last > alive_until:
                    alive_until, longest = last, labels
    return telling


def channel_name(key: str, telling: Mapping[str, set[str]]) -> str:
    name, labels = _parts(key)
    return _spelt(name, labels, telling.get(name, ()))


@functools.lru_cache(maxsize=1024)
def _places(keys: tuple[str, ...], channels: tuple[str, ...]) -> tuple[int | None, ...]:
    """Each series' channel. The channels' own names say which labels to look at, and the fullest match wins."""
    place = {name: index for index, name in enumerate(channels)}
    shown = sorted({frozenset(re.findall(r"[{,]([^\s{},=]+)=", name)) for name in channels} | {frozenset()}, key=len)

    def find(name: str, labels: dict[str, str]) -> int | None:
        spellings = sorted({_spelt(name, labels, some) for some in shown}, key=len, reverse=True)
        return next((place[spelling] for spelling in spellings if spelling in place), None)

    return tuple(find(*_parts(key)) for key in keys)


def as_channels(
    keys: tuple[str, ...], values: np.ndarray, channels: tuple[str, ...], learnt: frozenset[str] = frozenset()
) -> np.ndarray:
    """(row, series) to (row, channel). Of several series for one channel, one that a model has `learnt` comes first."""
    arranged, places = np.full((len(values), len(channels)), np.nan), _places(keys, channels)
    matched = [(column, place) for column, place in enumerate(places) if place is not None]
    if len({place for _, place in matched}) == len(matched):
        arranged[:, [place for _, place in matched]] = values[:, [column for column, _ in matched]]
        return arranged
    for column, place in sorted(matched, key=lambda pair: keys[pair[0]] in learnt):
        arranged[:, place] = np.where(np.isnan(values[:, column]), arranged[:, place], values[:, column])
    return arranged

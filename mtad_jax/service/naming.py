"""From Prometheus's labels to names. `--by` labels name an entity, and the others that it takes name a channel."""

import collections
import functools
import json
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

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


def group_name(labels: Mapping[str, str], share_by: Sequence[str], shares_all: bool) -> str | None:
    """Of the entities that share a model with one that has those labels. None if it has a model of its own."""
    values = [labels.get(label, "") for label in share_by]
    return entity_name(values) if any(values) else "" if shares_all else None


def metric_name(query: Query, labels: Mapping[str, str]) -> str:
    return query.name or labels.get("__name__") or tidy(query.promql)


def is_of_metrics(channel: str, metrics: Iterable[str]) -> bool:
    return any(channel == name or channel.startswith(name + "{") for name in metrics)


def series_key(query: Query, labels: Mapping[str, str], by: Sequence[str]) -> str:
    """What a series is called within its entity, whatever other series there are."""
    return _key(query, tuple([item for item in labels.items() if item[0] not in by]))


@functools.lru_cache(maxsize=8192)
def _key(query: Query, labels: tuple[tuple[str, str], ...]) -> str:
    shown = sorted(item for item in labels if query.name or item[0] != "__name__")
    return json.dumps([metric_name(query, dict(labels)), shown], separators=(",", ":"))


def _parts(key: str) -> tuple[str, dict[str, str]]:
    name, labels = json.loads(key)
    return name, dict(labels)


def metric_of(key: str) -> str:
    return _parts(key)[0]


def _spelt(name: str, labels: Mapping[str, str], shown: Iterable[str]) -> str:
    pairs = ",".join(f"{label}={labels[label]}" for label in sorted(shown) if label in labels)
    return tidy(name + f"{{{pairs}}}" * bool(pairs))


class _Series(NamedTuple):
    first: int
    last: int
    key: str
    labels: dict[str, str]


def _by_metric(spans: Spans) -> dict[str, list[_Series]]:
    """The longest first."""
    found = collections.defaultdict(list)
    for key, (first, last) in sorted(spans.items(), key=lambda item: (item[1][0] - item[1][1], item[0])):
        name, labels = _parts(key)
        found[name].append(_Series(first, last, key, labels))
    return found


def _beside_a_longer(series: Sequence[_Series], lookback: int) -> Iterator[tuple[_Series, set[str], bool]]:
    """Those that run beside a longer one, the labels that differ, and whether they do so for most of the time.

    One that only overlaps another, as after an upgrade, goes on with its channel. Prometheus repeats the old one for
    up to `lookback` steps, so that much overlap doesn't count.
    """
    firsts, lasts = np.array([one[:2] for one in series]).T
    for index, one in enumerate(series[1:], 1):
        overlaps = np.minimum(lasts[:index], one.last) - np.maximum(firsts[:index], one.first) + 1
        longer, steps = series[int(overlaps.argmax())], int(overlaps.max())
        if 2 * steps > one.last - one.first + 1 and steps > min(lookback, (longer.last - longer.first) // 2):
            differing = {label for label, _ in one.labels.items() ^ longer.labels.items()}
            yield one, differing, 2 * steps > lasts.max() - firsts.min()


def _lasting_labels(series: Sequence[_Series], lookback: int) -> set[str]:
    return {label for _, labels, lasts in _beside_a_longer(series, lookback) if lasts for label in labels}


def fleet_labels(fleet: Iterable[Spans], lookback: int) -> dict[str, set[str]]:
    """By metric, the labels that tell its series apart on at least half of the entities. All then show them."""
    having, needing = collections.Counter[str](), collections.Counter[tuple[str, str]]()
    for spans in fleet:
        for name, series in _by_metric(spans).items():
            having[name] += 1
            needing.update((name, label) for label in _lasting_labels(series, lookback))
    found = collections.defaultdict(set)
    for (name, label), count in needing.items():
        if 2 * count >= having[name]:
            found[name].add(label)
    return dict(found)


def channels_of(spans: Spans, shown: Mapping[str, set[str]], lookback: int) -> dict[str, str]:
    """An entity's channels, each with the key of its latest series. `shown` is what `fleet_labels` gave.

    A series that passes beside a longer one has a channel of its own, and renames no other.
    """
    latest = {}
    for name, series in _by_metric(spans).items():
        labels = shown.get(name, set()) | _lasting_labels(series, lookback)
        more = {one.key: differing for one, differing, _ in _beside_a_longer(series, lookback)}
        for one in sorted(series, key=lambda one: (one.last, one.first)):
            latest[_spelt(name, one.labels, labels | more.get(one.key, set()))] = one.key
    return dict(sorted(latest.items()))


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

"""The settings of `mtad pull` and `mtad serve`, from their flags' texts. It imports nothing slow."""

import ipaddress
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import urlsplit

from mtad_jax.errors import InputError, require
from mtad_jax.service.alert_labels import AlertLabels, is_label_name
from mtad_jax.settings import of_threshold
from mtad_jax.support.clocks import parse_duration

Options = Mapping[str, Any]  # by flag, without its dashes and with underscores

LOOKBACK_SECONDS = 300  # for which Prometheus repeats a series' last sample
DEFAULTS = {
    "listen": "127.0.0.1:8750",
    "by": "instance",
    "step": "1m",
    "history": "14d",
    "delay": "30s",
    "refit": "1d",
    "retire": "1d",
    "keep": "1d",
    "max_entities": "5000",
    "merge_gap": "0",
    "max_alert_age": "6h",
}
MOST_STEPS = 1_000_000
_ENOUGH_ROWS, _FEWEST_ROWS = 300, 30


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


def _given(options: Options, name: str) -> Any:
    return DEFAULTS.get(name) if options.get(name) is None else options[name]


def _flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def _time(options: Options, name: str) -> float:
    return round(parse_duration(_given(options, name), _flag(name)), 3)


def _count(options: Options, name: str, least: int) -> int:
    text = str(_given(options, name))
    is_whole = re.fullmatch(r"[0-9]{1,9}", text)
    require(is_whole and int(text) >= least, f"{_flag(name)} takes a whole number from {least} up, not {text!r}.")
    return int(text)


def _path(options: Options, name: str) -> Path | None:
    return Path(options[name]) if options.get(name) else None


def _labels(options: Options, name: str, example: str) -> tuple[str, ...]:
    given = _given(options, name) or ""
    labels = tuple(dict.fromkeys(re.findall(r"[^,\s]+", given if isinstance(given, str) else ",".join(given))))
    for label in labels:
        require(is_label_name(label), f"{_flag(name)} takes names of labels, such as {example}, not {label!r}.")
    return labels


def _url(text: str, flag: str) -> str:
    """The text isn't repeated in the message, because it may hold a password."""
    try:
        parts = urlsplit(text)
        is_whole = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0 and text.isprintable()
    except ValueError:
        is_whole = False
    require(is_whole, f"{flag} takes an address such as http://localhost:9090, with its http:// or https://.")
    require(not (parts.query or parts.fragment), f"{flag} takes the server's address alone, with no ? or # in it.")
    return re.sub(r"(/api/v\d(/query(_range)?|/alerts)?|/graph)?/*$", "", text)


@dataclass(frozen=True)
class Server:
    """Prometheus or an Alertmanager, and how to be let in."""

    kind: str
    url: str
    token_file: Path | None = None
    user: str | None = None
    password_file: Path | None = None
    ca_file: Path | None = None
    tenant: str | None = None

    @classmethod
    def of(cls, kind: str, url: str, options: Options) -> "Server":
        token, password, ca = (_path(options, f"{kind}_{name}") for name in ("token_file", "password_file", "ca_file"))
        return cls(
            kind, _url(url, f"--{kind}"), token, options.get(f"{kind}_user"), password, ca, options.get("tenant")
        )

    @property
    def address(self) -> str:
        """Without any password, and so fit to show."""
        parts = urlsplit(self.url)
        return parts._replace(netloc=parts.netloc.rpartition("@")[2]).geturl()


class Query(NamedTuple):
    name: str | None
    promql: str

    @property
    def title(self) -> str:
        return self.name or self.promql

    @classmethod
    def of(cls, text: str) -> "Query":
        """
        >>> Query.of("cpu=rate(x[5m])"), Query.of("up==1")
        (Query(name='cpu', promql='rate(x[5m])'), Query(name=None, promql='up==1'))
        """
        named = re.fullmatch(r"\s*([^\W\d][\w:.-]*)\s*=(?![=~])(.*)", text, re.DOTALL)
        query = cls(named[1], named[2].strip()) if named else cls(None, text.strip())
        require(query.promql, "a --query is empty. Pass PROMQL or NAME=PROMQL.")
        require((query.name or "").lower() not in ("time", "entity"), f"no query can be named {query.name}. Rename it.")
        return query


@dataclass(frozen=True)
class Source:
    """Steps are numbered from 1970, so that every query falls on the same times."""

    server: Server
    queries: tuple[Query, ...]
    by: tuple[str, ...]
    step: float
    history: float
    delay: float
    share_by: tuple[str, ...] = ()

    @classmethod
    def of(cls, options: Options) -> "Source":
        require(options.get("query"), "say what to read, as in --query node_load1 or --query 'NAME=PROMQL'.")
        by, share_by = _labels(options, "by", "instance or job,instance"), _labels(options, "share_by", "deployment")
        require(
            by or not share_by, "--share-by groups entities, and --by '' makes only one. Pass --by pod or the like."
        )
        step, history, delay = (_time(options, name) for name in ("step", "history", "delay"))
        require(0 < step <= history, "--step must be above 0, and no longer than --history.")
        require(history / step <= MOST_STEPS, f"--history is over {MOST_STEPS:,} steps. Shorten it, or widen --step.")
        queries = tuple(dict.fromkeys(map(Query.of, options["query"])))
        server = Server.of("prometheus", options["prometheus"], options)
        return cls(server, queries, by, step, history, delay, share_by)

    @property
    def history_steps(self) -> int:
        return round(self.history / self.step)

    @property
    def identity(self) -> list[Any]:
        """What decides the rows, as JSON holds it."""
        return [sorted([query.name or "", query.promql] for query in self.queries), list(self.by), self.step]

    def history_until(self, last: int) -> tuple[int, int]:
        return last - self.history_steps + 1, last

    def step_at(self, seconds: float) -> int:
        return round(seconds / self.step)

    def newest_step(self, now: float) -> int:
        return math.floor((now - self.delay) / self.step)

    def time_of(self, step: Any) -> Any:
        return step * round(1000 * self.step) / 1000


def _listening(text: str) -> tuple[str, int]:
    host, colon, port = text.rpartition(":")
    if not re.fullmatch(r"[0-9]{1,5}", port) or int(port) > 65535:
        raise InputError(f"--listen takes HOST:PORT, such as {DEFAULTS['listen']}, not {text!r}.")
    return host.strip("[]") or ("0.0.0.0" if colon else "127.0.0.1"), int(port)


@dataclass(frozen=True)
class ServiceConfig:
    options: Options
    state: Path
    host: str
    port: int
    model: Path | None
    source: Source | None
    alertmanagers: tuple[Server, ...]
    refit: float | None
    history: float
    delay: float
    retire: float
    keep: float
    least_rows: int
    merge_gap: int
    most_entities: int
    external_url: str | None
    labels: AlertLabels
    uses_silences: bool
    most_alert_age: float
    overrides: Mapping[str, Any]

    @property
    def fits(self) -> bool:
        """Whether an entity without a model will get one."""
        return self.model is None or self.refit is not None

    @property
    def thresholding(self) -> dict[str, Any]:
        return of_threshold(self.overrides)

    @classmethod
    def of(cls, options: Options) -> "ServiceConfig":
        require(options.get("state"), "pass --state DIR, the folder in which the service keeps all that it knows.")
        source, model = Source.of(options) if options.get("prometheus") else None, _path(options, "model")
        require(source or model, "pass --prometheus URL to read from it, or --model MODEL to score pushed rows.")
        for name in ("query", "by", "step", "share_by"):
            require(source or options.get(name) is None, f"{_flag(name)} needs --prometheus. Add it, or drop the flag.")
        never = str(options.get("refit")).lower() in ("never", "0", "0s") or (model and options.get("refit") is None)
        least_rows = _ENOUGH_ROWS
        if options.get("min_rows") is not None:
            least_rows = _count(options, "min_rows", _FEWEST_ROWS)
        elif source:
            least_rows = max(min(_ENOUGH_ROWS, 3 * source.history_steps // 4), _FEWEST_ROWS)
        too_short = f"--history must span at least {(needed := math.ceil(least_rows / 0.9) + 1)} steps. Lengthen it."
        require(not source or (model and never) or source.history_steps >= needed, too_short)
        has_alertmanager = options.get("alertmanager") or not options.get("use_silences")
        require(has_alertmanager, "--use-silences needs --alertmanager. Add it, or drop the flag.")
        host, port = _listening(str(_given(options, "listen")))
        return cls(
            options=options,
            state=Path(options["state"]),
            host=host,
            port=port,
            model=model,
            source=source,
            alertmanagers=tuple(
                dict.fromkeys(Server.of("alertmanager", url, options) for url in options.get("alertmanager") or ())
            ),
            refit=None if never else _time(options, "refit"),
            history=_time(options, "history"),
            delay=_time(options, "delay"),
            retire=_time(options, "retire"),
            keep=_time(options, "keep"),
            least_rows=least_rows,
            merge_gap=_count(options, "merge_gap", 0),
            most_entities=_count(options, "max_entities", 1),
            external_url=options.get("external_url") and _url(options["external_url"], "--external-url"),
            labels=AlertLabels.of(options.get("label") or (), source.by if source else ()),
            uses_silences=bool(options.get("use_silences")),
            most_alert_age=_time(options, "max_alert_age"),
            overrides=options.get("overrides") or {},
        )

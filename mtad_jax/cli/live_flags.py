"""The flags of `mtad pull` and `mtad serve`, and the TOML file that can stand for them."""

import argparse
import importlib.util
import tomllib
from pathlib import Path
from typing import Any

from mtad_jax.cli.arguments import add_settings, overrides
from mtad_jax.errors import InputError, require, require_known
from mtad_jax.service.config import DEFAULTS

_EXTRA = ("httpx", "prometheus_client", "starlette", "uvicorn")
_LISTS = ("query", "alertmanager", "allow_host", "set")
_READING = ("time_column", "entity_column", "date_order", "decimal", "delimiter")
_NOT_SETTINGS = ("command", "config", "quiet")


def require_extra() -> None:
    is_there = all(importlib.util.find_spec(name) for name in _EXTRA)
    require(is_there, "live use needs the serve extra. In the checkout, run: pip install '.[serve]'")


def _add(group: Any, flag: str, metavar: str, summary: str, **more: Any) -> None:
    default = DEFAULTS.get(flag.removeprefix("--").replace("-", "_"))
    group.add_argument(flag, metavar=metavar, help=summary + f" (default {default})" * bool(default), **more)


def _add_access(parser: argparse.ArgumentParser, kinds: tuple[str, ...]) -> None:
    names = " and ".join(f"MTAD_{kind.upper()}_TOKEN or _PASSWORD" for kind in kinds)
    group = parser.add_argument_group("credentials", f"a secret may also be in {names}")
    for kind in kinds:
        _add(group, f"--{kind}-token-file", "FILE", "holds a bearer token")
        _add(group, f"--{kind}-user", "NAME", "for basic authentication")
        _add(group, f"--{kind}-password-file", "FILE", "holds that user's password")
        _add(group, f"--{kind}-ca-file", "FILE", "a private authority's certificate")
    _add(group, "--tenant", "NAME", "sent as X-Scope-OrgID")


def _add_source(parser: argparse.ArgumentParser) -> None:
    _add(parser, "--config", "FILE.toml", "holds any of these flags; those given here win")
    group = parser.add_argument_group("Prometheus")
    _add(group, "--prometheus", "URL", "with any path prefix")
    _add(group, "--query", "[NAME=]PROMQL", "may repeat; name one that uses a function", action="append")
    _add(group, "--by", "LABEL,LABEL", "the labels that name an entity", action="append")
    _add(group, "--step", "TIME", "between rows")
    _add(group, "--history", "TIME", "how far back to read")
    _add(group, "--delay", "TIME", "how late a sample may arrive")


def add_pull(parser: argparse.ArgumentParser) -> None:
    _add(parser, "--out", "FILE", "as .csv, .csv.gz or .parquet")
    _add_source(parser)
    _add_access(parser, ("prometheus",))


def add_listen(parser: Any) -> None:
    _add(parser, "--listen", "HOST:PORT", "any address but loopback needs a token")


def add_serve(parser: argparse.ArgumentParser) -> None:
    _add(parser, "--state", "DIR", "the folder for its models, rows and events")
    _add(parser, "--model", "MODEL", "a folder that fit wrote; without --prometheus, it scores pushed rows")
    _add_source(parser)
    group = parser.add_argument_group("alerts")
    _add(group, "--alertmanager", "URL", "may repeat, for each member of a cluster", action="append")
    _add(group, "--external-url", "URL", "where people reach the dashboard, for the links in alerts")
    _add(group, "--merge-gap", "ROWS", "join events this close")
    add_settings(group)
    group = parser.add_argument_group("upkeep")
    _add(group, "--refit", "TIME", "between fits, or never; with --model, only if given")
    _add(group, "--min-rows", "N", "that an entity needs for a model (default 300)")
    _add(group, "--retire", "TIME", "forget an entity that has been silent this long")
    _add(group, "--keep", "TIME", "of rows, for the charts")
    _add(group, "--max-entities", "N", "beyond which new ones are refused")
    group = parser.add_argument_group("listening")
    add_listen(group)
    _add(group, "--token-file", "FILE", "holds the token that clients must send; or set MTAD_TOKEN")
    group.add_argument("--no-token", action="store_true", default=None, help="let in everyone who can reach it")
    _add(group, "--allow-host", "NAME", "another name of this service, where it has no token", action="append")
    _add_access(parser, ("prometheus", "alertmanager"))


def _from_file(name: str, value: Any, folder: Path) -> Any:
    if name in ("query", "set") and isinstance(value, dict):
        sections = [(f"{key}.", one) if isinstance(one, dict) else ("", {key: one}) for key, one in value.items()]
        value = [f"{prefix}{key}={one}" for prefix, section in sections for key, one in section.items()]
    if name == "no_token":
        require(isinstance(value, bool), "no_token takes true or false.")
        return value
    items = value if isinstance(value, list) else [value]
    require(all(isinstance(one, str | int | float) for one in items), f"{name} takes a text or a number, not a table.")
    if name in (*_LISTS, "by"):
        return list(map(str, items))
    require(len(items) == 1 or name == "alert_on", f"{name} takes one value, not a list.")
    text = ",".join(map(str, items))
    return str(folder / text) if name in ("state", "model", "out") or name.endswith("_file") else text


def _read_config(path: Path, known: list[str]) -> dict[str, Any]:
    """Its paths count from its own folder."""
    try:
        content = tomllib.loads(path.read_text(encoding="utf-8-sig"))
        options = {key.replace("-", "_"): value for key, value in content.items()}
        for name in options:
            require_known("key", name, known)
        return {name: _from_file(name, value, path.parent) for name, value in options.items()}
    except ValueError as error:
        raise InputError(f"{path}: {str(error).rstrip('.')}. Its keys are the command's flags.") from error


def options_of(arguments: argparse.Namespace) -> dict[str, Any]:
    """As JSON can hold them, because the service hands them to the process that fits."""
    given = {name: value for name, value in vars(arguments).items() if name not in _NOT_SETTINGS}
    add_serve(serve := argparse.ArgumentParser())  # one file serves both commands
    known = [name for name in {*vars(serve.parse_args([])), *given, "out", *_READING} if name not in _NOT_SETTINGS]
    options = _read_config(Path(arguments.config), sorted(known)) if arguments.config else {}
    options |= {name: value for name, value in given.items() if value not in (None, [])}
    options["overrides"] = overrides(argparse.Namespace(**{"set": []} | options))
    return options | {"reading": {name: options[name] for name in _READING if name in options}}

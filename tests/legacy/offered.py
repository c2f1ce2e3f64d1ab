"""Lists what the package offers today, in the form in which a release's offer is pinned."""

import contextlib
import dataclasses
import functools
import importlib
import inspect
import io
import json
import re
import sys
import typing
from unittest import mock

import numpy as np
import polars as pl
from prometheus_client.parser import text_string_to_metric_families

from mtad_jax import Detector, settings
from mtad_jax.cli.main import main
from mtad_jax.datasets import SOURCES
from mtad_jax.models import registry
from mtad_jax.tables import ReadOptions
from tests.helpers import ROOT, waves
from tests.samples import write_smd
from tests.service.fakes import FakeAlertmanager, FakePrometheus
from tests.service.in_process import Running
from tests.service.samples import table

WITH_ALL = ("", ".layers", ".metrics", ".models", ".parallel.hosts", ".tables", ".thresholds", ".training")
IN_THE_MANUAL = (
    "mtad_jax.models.contract:sliding_windows",
    "mtad_jax.models.gtad:GTADConfig",
    "mtad_jax.models.network:network_model",
    "mtad_jax.parallel.lapack:one_matrix_at_a_time",
    "mtad_jax.result:Result",
    "mtad_jax.scoring.windows:WindowScorer",
    "mtad_jax.stream:Stream",
)
ROUTES = ("GET /", "GET /healthz", "GET /readyz", "GET /metrics", "GET /api/v1/events", "POST /api/v1/rows")


def resolve(dotted):
    module, _, names = dotted.partition(":")
    found = importlib.import_module(module)
    for name in names.split("."):
        found = getattr(found, name)
    return found


def parameters(function):
    """As Python writes them, but with a bare `=` for a default, and `*` before each that needs its keyword."""
    marks = {"VAR_POSITIONAL": "*", "KEYWORD_ONLY": "* ", "VAR_KEYWORD": "**"}
    return [
        marks.get(one.kind.name, "") + one.name + "=" * (one.default is not one.empty)
        for one in inspect.signature(function).parameters.values()
    ]


def takes_the_calls_of(then, now):
    """Whether every call that suited one list of `parameters` suits the other."""

    def positional(listed):
        return [one.rstrip("=") for one in listed if not one.startswith("*")]

    def needed(listed):
        return {one.removeprefix("* ") for one in listed if re.fullmatch(r"(\* )?\w+", one)}

    def named(listed):
        return {one.strip("* =") for one in listed if re.match(r"(\* )?\w", one)}

    def starred(listed):
        return {found[1] for one in listed if (found := re.match(r"(\*+)\w", one))}

    return (
        positional(now)[: len(positional(then))] == positional(then)
        and needed(now) <= needed(then)
        and (named(then) <= named(now) or "**" in starred(now))
        and starred(then) <= starred(now)
    )


def _is_ours(thing):
    return getattr(thing, "__module__", "").startswith("mtad_jax")


def names():
    """Each name's parameters, or None if it isn't called."""
    packages = [importlib.import_module(f"mtad_jax{name}") for name in WITH_ALL]
    dotted = [*IN_THE_MANUAL, *(f"{package.__name__}:{name}" for package in packages for name in package.__all__)]
    for owner in [name for name in dotted if inspect.isclass(resolve(name))]:
        members = {name for base in resolve(owner).__mro__ if _is_ours(base) for name in vars(base)}
        members -= {"name", "parent", "scope", "setup"}  # which Flax adds to a layer
        dotted += [f"{owner}.{name}" for name in members if not name.startswith("_") or name == "__call__"]
    found = {name: resolve(name) for name in sorted(dotted)}
    is_called = {name: callable(one) and _is_ours(one) and name != "mtad_jax:InputError" for name, one in found.items()}
    return {name: parameters(one) if is_called[name] else None for name, one in found.items()}


def _printed(function, *arguments):
    """What a `main` prints, given these arguments."""
    output = io.TextIOWrapper(io.BytesIO(), encoding="utf-8")
    with (
        mock.patch.object(sys, "argv", ["program", *map(str, arguments)]),
        contextlib.redirect_stdout(output),
        contextlib.suppress(SystemExit),
    ):
        function()
    output.seek(0)
    return output.read()


def _script(path):
    return importlib.import_module(f"{path.parent.name}.{path.stem}").main


@functools.cache
def flags():
    """Each program's flags, and `--flag value` for each choice that its help lists."""
    commands = re.findall(r"^    (\w+) ", _printed(main, "--help"), re.MULTILINE)
    helps = {"mtad": _printed(main, "--help")} | {f"mtad {name}": _printed(main, name, "--help") for name in commands}
    for path in sorted([*ROOT.glob("experiments/*.py"), *ROOT.glob("benchmarks/*.py")]):
        if "parse_args" in path.read_text(encoding="utf-8"):
            helps[path.relative_to(ROOT).as_posix()] = _printed(_script(path), "--help")
    listed = {name: re.findall(r"^  (?:-h, )?(--[\w-]+)(?: \{(.*?)\})?", text, re.M) for name, text in helps.items()}
    return {
        name: [f"{flag} {choice}".strip() for flag, choices in found for choice in choices.split(",")]
        for name, found in listed.items()
    }


def choices():
    """The settings' names, and the names that they take."""
    return {f"settings of {name}": list(registry.settings_for(name, 3).flat()) for name in registry.NAMES} | {
        "reading": [field.name for field in dataclasses.fields(ReadOptions)],
        "datasets": list(SOURCES),
        "thresholds": list(settings.THRESHOLDS),
        "conditions": list(settings.CONDITION_KINDS),
        "presets": list(typing.get_args(settings.Preset)),
    }


def _paths(document, prefix=""):
    """The keys of nested JSON, as dotted paths. A list stands for its first item."""
    if isinstance(document, list):
        return _paths(document[0], prefix) if document else []
    inner = document.items() if isinstance(document, dict) else ()
    return [path for key, value in inner for path in _paths(value, f"{prefix}{key}.") or [prefix + key]]


def _faulty_rows():
    values = waves(100, start=200)
    values[20:30, 1] += 3
    values[60:, 2] = np.nan
    return table("web", values, 200)


def _of_commands(folder):
    model, rows, alerts, events, conditions, labels = (
        folder / name for name in ("model", "rows.csv", "alerts.csv", "events.csv", "conditions.csv", "labels.csv")
    )
    detector = Detector("linear").fit(table("web", waves(200), 0))
    detector.save(model)
    _faulty_rows().write_csv(rows)
    pl.DataFrame({"label": np.arange(100) // 10 == 2}).cast(pl.Int8).write_csv(labels)
    _printed(main, "detect", model, rows, "--out", alerts, "--events", events, "--conditions", conditions)
    result, stream = detector.detect(rows), detector.stream()
    columns = {f"mtad detect: {path.name}": pl.read_csv(path).columns for path in (alerts, events, conditions)}
    columns |= {f"Result.{name}": list(getattr(result, name)().columns) for name in ("to_polars", "to_pandas")}
    columns |= {f"Result.{name}": getattr(result, name)().columns for name in ("events", "conditions")}
    columns |= {"Stream.update_many": stream.update_many(_faulty_rows()[:1]).columns}
    return columns, {
        "Stream.update": list(stream.update(_faulty_rows().row(1, named=True))),
        "mtad evaluate": _paths(json.loads(_printed(main, "evaluate", alerts, "--labels", labels, "--json"))),
    }


def _of_a_run(folder):
    data, fields = write_smd(folder / "data", ["machine-1-1", "machine-2-1"]), {}
    for protocol in ("causal", "published"):
        out = folder / protocol
        model = ["--model", "linear"] if protocol == "causal" else ["--model", "lstm-ndt", "--steps", 1]
        given = [*model, "--data-dir", data, "--out", out, "--protocol", protocol]
        _printed(_script(ROOT / "experiments/train.py"), *given)
        fields[f"{protocol} run"] = sorted(path.name for path in out.iterdir())
        fields[f"{protocol} scores"] = list(np.load(out / "scores/machine-1-1.npz"))
        fields[f"{protocol} metrics.json"] = _paths(json.loads((out / "metrics.json").read_text()))
    return fields


def _of_the_service(folder):
    def metrics(service):
        families = text_string_to_metric_families(service.http.get("/metrics").text)
        own = [one for family in families for one in family.samples if one.name.startswith("mtad_")]
        return {f"{one.name} {label}".strip() for one in own for label in ("", *one.labels)}

    with FakeAlertmanager().serving() as alertmanager, FakePrometheus().serving() as prometheus:
        pushed = Running(state=folder / "pushed", model=folder / "model", alertmanager=[alertmanager.url])
        answers = pushed.http.post("/api/v1/rows", content=_faulty_rows().write_csv()).json()
        pushed.notifiers[0].tell(0)
        prometheus.series["up"] = [({"__name__": "up", "instance": "web"}, lambda time: 1)]
        source = {"prometheus": prometheus.url, "query": ["up"], "model": folder / "model"}
        following = Running(state=folder / "following", **source).settle()
        return {
            "routes": [route for route in ROUTES if pushed.http.request(*route.split()).status_code not in (404, 405)],
            "POST /api/v1/rows": _paths(answers),
            "GET /api/v1/events": _paths(pushed.http.get("/api/v1/events").json()),
            "GET /metrics": sorted(metrics(pushed) | metrics(following)),
            "alerts": sorted({path for alert in alertmanager.take() for path in _paths(alert)}),
        }


def outputs(folder):
    """The tables' columns, whose order counts, and all other fields."""
    columns, fields = _of_commands(folder)
    return columns, fields | _of_a_run(folder) | _of_the_service(folder)

"""What a program written against 5ecdc37 may use, its module paths included. `test_releases.py` has later ones."""

import importlib
import inspect
import json
import subprocess
import sys

import pytest

from mtad_jax import Detector
from mtad_jax.metrics import Labels, Scored, evaluate
from mtad_jax.models import registry
from tests.helpers import ROOT, waves
from tests.legacy import offered
from tests.legacy.offered import resolve

PUBLIC = json.loads((ROOT / "tests/fixtures/public.json").read_text())
MODULES = json.loads((ROOT / "tests/fixtures/modules-5ecdc37.json").read_text())


def test_names_keep_their_arguments_in_order():
    for dotted, arguments in PUBLIC["names"].items():
        found = resolve(dotted)
        if arguments is not None:
            assert list(inspect.signature(found).parameters)[: len(arguments)] == arguments, dotted


def test_every_name_of_every_released_module_keeps_its_arguments():
    for module, names in MODULES.items():
        for name, arguments in names.items():
            found = resolve(f"{module}:{name}")
            if arguments:
                now = inspect.signature(found).parameters.values()
                kept = [one.name for one in now if one.name in arguments.split() or one.kind != one.KEYWORD_ONLY]
                assert kept[: len(arguments.split())] == arguments.split(), name


def test_old_paths_work_in_every_form_of_import_in_a_fresh_process():
    program = """
import mtad_jax.data.tables.options, mtad_jax.models.linear
from mtad_jax.models.papers.gtad import GTADConfig
from mtad_jax.models.pca import PCAConfig
from mtad_jax.data import sets
from mtad_jax import models, store, tables, pipeline
assert mtad_jax.data.tables.options is tables.options and tables.options.__spec__.name == "mtad_jax.tables.options"
from mtad_jax.data.sets import Recording
from mtad_jax.models.registry import Model, Recipe
assert mtad_jax.data.scaling.Scaler and mtad_jax.scoring.drift.remove_drift and sets.smd.load and models.network
assert store is pipeline.store and mtad_jax.fleet.Fleet is pipeline.fleet.Fleet and "smd" in sets.SOURCES
assert (models.gtad(3).config, models.pca(3).config, models.linear(3).config.window) == (GTADConfig(3), PCAConfig(3), 5)
"""
    subprocess.run([sys.executable, "-c", program], check=True)
    with pytest.raises(ModuleNotFoundError):
        importlib.import_module("mtad_jax.data.tables.absent")


def test_the_released_report_functions_take_a_result(tmp_path):
    result = Detector("linear").fit(waves(100)).detect(waves(20))
    resolve("mtad_jax.report.page:write_report")(result, tmp_path / "page.html")
    assert "Anomaly report" in (tmp_path / "page.html").read_text()
    assert resolve("mtad_jax.report.payload:entity_payload")(result, [], 1, None)["count"] == 20


def test_commands_and_the_training_script_keep_their_flags():
    now = {program: {flag.split()[0] for flag in flags} for program, flags in offered.flags().items()}
    then = {f"mtad {name}": flags for name, flags in PUBLIC["commands"].items()}
    for program, flags in (then | {"experiments/train.py": PUBLIC["train.py"]}).items():
        assert set(flags) <= {"-h", *now[program]}, program


def test_settings_and_output_fields_keep_their_names():
    for name, fields in PUBLIC["settings"].items():
        assert set(fields) <= set(registry.settings_for(name, 3).flat()), name
    result = Detector("linear").fit(waves(100)).detect(waves(20))
    for frame, names in ((result.to_polars(), PUBLIC["rows"]), (result.events(), PUBLIC["events"])):
        assert frame.columns[: len(names)] == names
    assert set(PUBLIC["metrics"]) <= set(evaluate(Labels(result.is_anomaly), Scored(result.score, result.is_anomaly)))

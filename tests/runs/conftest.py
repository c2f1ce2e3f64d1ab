import runpy
import sys

import pytest

from tests.helpers import ROOT


@pytest.fixture
def run_script(monkeypatch, tmp_path):
    """Runs one of experiments/ in this process, from a folder of its own."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))

    def run(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        runpy.run_path(str(ROOT / "experiments" / f"{name}.py"), run_name="__main__")

    return run

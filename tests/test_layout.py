import subprocess
import sys
from pathlib import Path

import pytest

from tests.helpers import ROOT

PACKAGE = ROOT / "mtad_jax"


def test_imports_point_one_way():
    pytest.importorskip("importlinter", reason="it is in the dev extra, as it needs a newer rich than we do")
    done = subprocess.run([Path(sys.executable).with_name("lint-imports"), "--no-cache"], cwd=ROOT, capture_output=True)
    assert done.returncode == 0, done.stdout.decode()


def test_the_top_level_is_the_interface():
    assert len([path for path in PACKAGE.iterdir() if path.is_file()]) <= 8


def test_the_tests_and_the_manual_mirror_the_package():
    def folders(root):
        return {path.parent.name for path in root.glob("*/*.py")}

    assert folders(ROOT / "tests") == folders(PACKAGE)
    page = (ROOT / "docs/architecture.md").read_text()
    assert [name for name in folders(PACKAGE) if f"`{name}/`" not in page] == []

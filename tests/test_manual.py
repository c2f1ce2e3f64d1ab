"""The manual's examples run as written, from a wheel, outside the checkout."""

import json
import os
import re
import subprocess
import sys
import zipfile

import pytest

from experiments import tables
from mtad_jax.cli.demo_command import write_samples
from tests.helpers import AS_A_USER, ROOT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL)


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    """The environment of a user who has the wheel."""
    folder = tmp_path_factory.mktemp("wheel")
    subprocess.run([sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", folder], cwd=ROOT, check=True)
    zipfile.ZipFile(next(folder.glob("*.whl"))).extractall(folder)
    scripts = str(os.path.dirname(sys.executable))  # noqa: PTH120
    environment = os.environ | {"PYTHONPATH": str(folder), "PATH": scripts + os.pathsep + os.environ["PATH"]}
    environment |= AS_A_USER  # the pages work at a user's size
    where = [sys.executable, "-c", "import mtad_jax.datasets.download as d; print(d.__file__, len(d.upstream()))"]
    assert subprocess.check_output(where, cwd=folder.parent, env=environment, text=True).startswith(str(folder))
    return environment


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "(?:bash|python)")], ids=lambda page: page.name
)
def test_the_examples_run(page, installed, tmp_path):
    """Blocks marked `sh` need the checkout, a cluster or a benchmark set, and other tests cover their commands."""
    write_samples(tmp_path)
    for language, command in (("bash", ["bash", "-eo", "pipefail", "-c"]), ("python", [sys.executable, "-c"])):
        if program := "\n".join(blocks(page, language)):
            done = subprocess.run([*command, program], cwd=tmp_path, env=installed, capture_output=True, text=True)
            assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_tables_match_the_committed_results_and_links_lead_somewhere(page):
    text = page.read_text(encoding="utf-8")
    assert tables.refreshed(text) == text, "run experiments/tables.py"
    assert all((page.parent / link).exists() for link in re.findall(r"\]\((?!http)([^)#]+)", text))


def test_committed_results_hold_only_what_the_tables_read():
    for path in tables.RESULTS.glob("*.json"):
        assert tables.trimmed(json.loads(path.read_text())) == path.read_text(), "run experiments/tables.py"

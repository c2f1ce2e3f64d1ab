"""The manual's examples run as written, from a wheel, outside the checkout."""

import os
import re
import subprocess
import sys
import zipfile

import pytest

from docs.tools import references, screenshots
from experiments import tables
from mtad_jax.cli.demo_command import write_samples
from tests.helpers import AS_A_USER, ROOT

PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/*.md"))]
TUTORIALS = [ROOT / "docs/first-alerts.md", ROOT / "docs/first-experiment.md"]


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
    "page",
    [page for page in PAGES if blocks(page, "(?:bash|python)") and page not in TUTORIALS],
    ids=lambda page: page.name,
)
def test_the_examples_run(page, installed, tmp_path):
    """Blocks marked `sh` need the checkout, a cluster or a benchmark set, and other tests cover their commands."""
    write_samples(tmp_path)
    for language, command in (("bash", ["bash", "-eo", "pipefail", "-c"]), ("python", [sys.executable, "-c"])):
        if program := "\n".join(blocks(page, language)):
            done = subprocess.run([*command, program], cwd=tmp_path, env=installed, capture_output=True, text=True)
            assert done.returncode == 0, done.stderr


@pytest.mark.slow
@pytest.mark.parametrize(
    ("page", "picture"),
    [*zip(TUTORIALS, ("demo/event.png", "comparison/critical-difference.png"), strict=True)],
    ids=["engineers", "researchers"],
)
def test_a_tutorial_runs_in_a_checkout(page, picture, tmp_path):
    screenshots.follow(page.name, tmp_path)
    assert (tmp_path / "runs" / picture).stat().st_size > 5000


EXPECTED = {
    "own_model.py": r"gtad: AUC-PR (0\.[5-9]|1)",
    "fleet_loop.py": r"entity 1: the highest score is at row 5[01]\d",
    "attention_around_an_event.py": r"rows 30\d to 3\d\d: column_3",
    "pandas_to_plot.py": r"2026-03-12 (09|1[0-3]).*power",
    "tune_from_verdicts.py": r"The tuning is kept",
}


@pytest.mark.slow
@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=lambda script: script.name)
def test_an_example_script_finds_what_it_planted(script, tmp_path):
    done = subprocess.run([sys.executable, script], cwd=tmp_path, capture_output=True, text=True)
    assert re.search(EXPECTED[script.name], done.stdout) and done.returncode == 0, done.stdout + done.stderr
    assert f"../examples/{script.name}" in (ROOT / "docs/examples.md").read_text(encoding="utf-8")


@pytest.mark.slow
@pytest.mark.parametrize("name", references.PAGES)
def test_the_generated_references_match_the_code(name):
    """Word for word, since Python's versions wrap help differently."""
    text = (ROOT / "docs" / name).read_text(encoding="utf-8")
    assert "".join(references.PAGES[name]().split()) == "".join(text.split()), "run docs/tools/references.py"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_tables_match_the_committed_results_and_links_lead_somewhere(page):
    text = page.read_text(encoding="utf-8")
    assert tables.refreshed(text) == text, "run experiments/tables.py"
    assert all((page.parent / link).exists() for link in re.findall(r"\]\((?!http)([^)#]+)", text))


def test_point_adjustment_lowers_no_f1_in_the_reproduction_table():
    rows = [line.strip("|").split("|") for line in tables.reproduction().splitlines()[2:]]
    assert rows and all(float(adjusted) >= float(plain) for *_, adjusted, plain in rows)

"""The committed results, and the script that measures them again."""

import json
import subprocess
import sys

import pytest

from experiments import regenerate, result_files
from experiments.result_files import BENCHMARKS, RUNS, STUDIES
from mtad_jax import InputError, __version__

COMMITTED = [*RUNS.glob("*.json"), *STUDIES.iterdir(), *BENCHMARKS.iterdir()]


def test_every_committed_result_has_one_job_that_makes_it():
    made = [path for job in regenerate.JOBS.values() for path in job.files.values()]
    assert sorted(made) == sorted(COMMITTED)


def test_every_committed_result_names_the_commit_that_made_it():
    assert [path.name for path in COMMITTED if not result_files.commit_of(path)] == []


def test_committed_runs_hold_only_what_the_tables_read(tmp_path, monkeypatch):
    monkeypatch.setattr(result_files, "RUNS", tmp_path)
    for path in RUNS.glob("*.json"):
        result_files.keep(path, tmp_path / path.name, json.loads(path.read_bytes())["made_by"])
        assert (tmp_path / path.name).read_bytes() == path.read_bytes()


def test_a_result_records_its_commit_and_is_measured_again_only_after_its_code_changes(tmp_path, monkeypatch):
    def git(*arguments):
        line = ["git", "-c", "user.name=test", "-c", "user.email=", *arguments]
        return subprocess.run(line, cwd=tmp_path, check=True, capture_output=True, text=True).stdout.strip()

    def write_study(table):
        script = "import sys, pathlib\nout = pathlib.Path(sys.argv[1])\nout.mkdir(parents=True)\n"
        (tmp_path / "experiments/study.py").write_text(f"{script}(out / 'table.md').write_text({table!r})\n")

    def commit():
        git("add", "experiments")
        git("commit", "-m", "A study")
        return git("log", "-1", "--format=%h")

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["regenerate.py", *arguments])
        regenerate.main()
        return result_files.read_study("study"), result_files.commit_of(kept)

    kept = tmp_path / "study.md"
    monkeypatch.setattr(regenerate, "ROOT", tmp_path)
    monkeypatch.setattr(result_files, "STUDIES", tmp_path)
    monkeypatch.setattr(regenerate, "JOBS", {"study": regenerate.Job("experiments/study.py {}", {"table.md": kept})})
    (tmp_path / "experiments").mkdir()
    git("init")
    write_study("first")
    first = commit()
    assert run() == run() == ("first", first)  # a second run of the study would fail on its folder
    assert __version__ in kept.read_text()

    (tmp_path / "experiments/unrelated.py").touch()
    commit()
    assert run() == ("first", first)

    write_study("second")
    second = commit()
    assert run("--since", first) == ("first", first)
    write_study("third")
    with pytest.raises(InputError, match="Commit them first"):
        run()
    write_study("second")
    assert run() == ("second", second)

"""Measure the manual's results again, and record in each file the version that made it.

    python experiments/regenerate.py --list
    python experiments/regenerate.py speed suite

With no names it runs every job, which takes most of a day on two cores. It passes over results that are current, so
the same command resumes. Leave the machine idle while a timing runs. Then run experiments/tables.py.
After you change a job's flags in this file, commit them, and run that job with `--since HEAD`.
"""

import argparse
import itertools
import os
import shlex
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).resolve().parent.parent
sys.path.insert(0, str(ROOT))

from experiments import result_files
from mtad_jax import __version__
from mtad_jax.cli.process import command
from mtad_jax.errors import require, require_known
from mtad_jax.models.registry import PAPERS
from mtad_jax.support.progress import log

_BASELINES = ("dagmm", "omnianomaly", "mad-gan", "lstm-ndt", "usad", "gdn", "tranad")
_MAIN_SETS, _MTRANAD_SETS = ("smd", "smap", "msl"), ("nab", "mba")
_PUBLISHED = "--protocol published"
_BENCHMARK_CODE = ":(glob)benchmarks/**/*.py"


class Job(NamedTuple):
    line: str  # Python's arguments, where {} is the job's own folder
    files: dict[str, Path]  # what it writes in that folder, and where each is kept


def _benchmark(script: str, flags: str = "", name: str | None = None) -> Job:
    kept = result_files.BENCHMARKS / f"{name or script}.json"
    return Job(f"benchmarks/{script}.py {flags} --out {{}}/out.json", {"out.json": kept})


def _study(script: str, flags: str = "", **tables: str) -> Job:
    tables = tables or {"table": script.replace("_", "-")}
    files = {f"{written}.md": result_files.STUDIES / f"{name}.md" for written, name in tables.items()}
    return Job(f"experiments/{script}.py {flags} --out {{}}", files)


def _ablation(model: str) -> Job:
    name = f"ablation-{model}.json"
    return Job(
        f"experiments/ablation.py --model {model} --seeds 0,1,2 --results {{}} --out {{}}",
        {name: result_files.STUDIES / name},
    )


def _grid(models: Sequence[str], datasets: Sequence[str], flags: str = "", suffixes: Sequence[str] = ("",)) -> Job:
    names = ["{}-{}{}.json".format(*parts) for parts in itertools.product(models, datasets, suffixes)]
    line = f"experiments/grid.py --models {','.join(models)} --datasets {','.join(datasets)} {flags}"
    return Job(f"{line} --results {{}} --out {{}}", {name: result_files.RUNS / name for name in names})


def _published(model: str) -> Job:
    datasets = {"mtad-gat": ("smap", "msl"), "mtranad": ("smap", "msl", *_MTRANAD_SETS)}.get(model, _MAIN_SETS)
    return _grid([model], datasets, _PUBLISHED, ["-published"])


def _paper_size(model: str) -> Job:
    patience = "--set training.patience=3" if model in {"mtad-gat", "mtad-tf"} else ""
    return _grid([model], ["msl"], f"{_PUBLISHED} --preset paper {patience}", ["-paper-published"])


JOBS = {
    "speed": _benchmark("speed", "--batches 32,64 --peer-batches 32,64,128,256 --seconds 0.7"),
    "bfloat16": _benchmark(
        "speed", "--dtypes bfloat16 --batches 64 --peer-batches 128 --rounds 3 --seconds 0.7 --no-compile", "bfloat16"
    ),
    **{
        name: _benchmark(name)
        for name in ("detector", "first_answer", "main_job", "scale", "release", "ticks", "latency", "service")
    },
    "cost": _study("cost", "--preset paper"),
    "suite": _study("suite", "--rotate --tune --ablations", table="suite", tuning="tuning", ablations="ablation-auto"),
    "sites": _study("sites", table="tuning-sites"),
    **{
        name: _study(name)
        for name in ("constants", "process", "tsb_ad", "smd_evidence", "ladder", "collapse", "noise", "precision")
    },
    "auto": _grid(["auto"], (*_MAIN_SETS, *_MTRANAD_SETS)),
    "simple": _grid(["random", "pca", "linear"], _MAIN_SETS),
    **{model: _grid([model], _MAIN_SETS) for model in (*PAPERS, *_BASELINES)},
    "mtranad-sets": _grid(["mtranad"], _MTRANAD_SETS),
    "seeds": _grid(["dcff-mtad"], ["msl"], "--seeds 1,2", ["-seed1", "-seed2"]),
    "shared": _grid(PAPERS, ["smd"], "--share", ["-share"]),
    **{f"published-{model}": _published(model) for model in PAPERS},
    **{f"paper-{model}": _paper_size(model) for model in PAPERS},
    **{f"ablation-{model}": _ablation(model) for model in PAPERS},
}


def _git(*arguments: str) -> subprocess.CompletedProcess[str]:
    return subprocess.run(["git", *arguments], cwd=ROOT, capture_output=True, text=True, check=False)


def _last_change(paths: Sequence[str]) -> str:
    return _git("log", "-1", "--format=%h", "--", *paths).stdout.strip()


def _code_of(job: Job) -> tuple[str, ...]:
    script = job.line.split()[0]
    if script.startswith("benchmarks/"):  # these share modules, and one of them times train.py
        return "mtad_jax", _BENCHMARK_CODE, "experiments/train.py"
    return "mtad_jax", script


def _is_current(job: Job, since: str) -> bool:
    commits = {result_files.commit_of(path) for path in job.files.values()}
    return all(commit and not _git("merge-base", "--is-ancestor", since, commit).returncode for commit in commits)


def _folder(name: str, commit: str) -> Path:
    """By commit, since a study would take an older version's finished runs for its own."""
    return Path("runs", "regenerate", commit, name)


def _run(name: str, commit: str) -> None:
    job, folder = JOBS[name], _folder(name, commit)
    line = [sys.executable, *(part.format(folder) for part in shlex.split(job.line))]
    done = subprocess.run(line, cwd=ROOT, env=os.environ | {"PYTHONPATH": str(ROOT)}, check=False)
    require(not done.returncode, f"{name} failed, and its error is above. The same command goes on from it.")
    for written, kept in job.files.items():
        result_files.keep(ROOT / folder / written, kept, result_files.made_by(__version__, commit))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("jobs", nargs="*", default=[*JOBS], help="default: all")
    parser.add_argument("--list", action="store_true", help="only show each job's command, and whether it is current")
    parser.add_argument(
        "--since",
        metavar="COMMIT",
        help="from which on results are current (default: the last change to the package or to the job's script)",
    )
    arguments = parser.parse_args()
    for name in arguments.jobs:
        require_known("job", name, JOBS)
    code = ("mtad_jax", ":(glob)experiments/*.py", _BENCHMARK_CODE)
    commit = _last_change(code)
    require(commit, "results record their commit, and this copy has no history. Run this in a git clone.")
    if since := arguments.since:
        is_known = not _git("cat-file", "-e", f"{since}^{{commit}}").returncode
        require(is_known, f"{since} isn't a commit here. Check --since.")
    for name in arguments.jobs:
        is_current = _is_current(JOBS[name], since or _last_change(_code_of(JOBS[name])))
        if arguments.list:
            line = " ".join(JOBS[name].line.replace("{}", "OUT").split())
            print(f"{name:20} {'current' if is_current else 'older':8} python {line}")
        elif not is_current:
            is_changed = _git("status", "--porcelain", "--", *code).stdout
            require(not is_changed, "the code has changes that no commit records. Commit them first.")
            log.info("measuring %s", name)
            _run(name, commit)


if __name__ == "__main__":
    with command():
        main()

"""Any model under TSB-AD's protocol, beside the published figures. Run it again to go on where it stopped.

    python experiments/tsb_ad.py --model auto
    python experiments/tsb_ad.py --model mine.py:blend --benchmark TSB-AD-M --file-list TSB-AD-M-Eva.csv

A model is fitted on a file's first rows, and scores all its rows with every channel. The protocol allows later rows to
be read, so scores have hindsight. Without --benchmark, it takes the 46 files that SMD, MSL and SMAP rebuild.
"""

import argparse
import csv
import functools
import json
from collections.abc import Callable
from pathlib import Path
from statistics import fmean
from typing import Any

from mtad_jax import Detector, datasets
from mtad_jax.cli.arguments import MODELS, run_parser, run_spec
from mtad_jax.cli.process import command, use_every_core
from mtad_jax.datasets import nasa, smd, tsb_ad
from mtad_jax.datasets.reading import reading
from mtad_jax.errors import InputError, require, require_known
from mtad_jax.metrics import evaluate
from mtad_jax.runs.markdown import markdown, number
from mtad_jax.runs.spec import RunSpec, short_name
from mtad_jax.runs.study import publish
from mtad_jax.support.files import write_json
from mtad_jax.support.outputs import require_can_write
from mtad_jax.support.progress import log

# Which file each entity's test rows are, with the VUS-PR that Liu and Paparrizos publish (Apache-2.0).
PUBLISHED = Path(__file__).with_name("reference") / "tsb_ad_m.csv"
_ABOUT_THE_FILE = ("file", "set", "entity", "train_rows", "vus_buffer")

Files = dict[str, Callable[[], tsb_ad.BenchmarkFile]]


def _rows(path: Path) -> list[dict[str, str]]:
    with reading(path), path.open(encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


def _rebuilt(root: Path, row: dict[str, str]) -> tsb_ad.BenchmarkFile:
    entity = row["entity"]
    recording = smd.load(root, smd.entities(root, [entity])[0]) if row["set"] == "smd" else nasa.load_any(root, entity)
    return tsb_ad.BenchmarkFile(
        recording.test, recording.labels.is_anomaly, int(row["train_rows"]), int(row["vus_buffer"])
    )


def _files(arguments: argparse.Namespace, spec: RunSpec) -> Files:
    if not arguments.benchmark:
        require(not arguments.file_list, "--file-list chooses among your own copy's files. Add --benchmark.")
        rows, root = _rows(PUBLISHED), datasets.data_root(spec.data_dir)
        for name in spec.entities or ():
            require_known("entity", name, [row["entity"] for row in rows])
        chosen = (row for row in rows if not spec.entities or row["entity"] in spec.entities)
        return {row["file"]: functools.partial(_rebuilt, root, row) for row in chosen}
    require(not spec.entities, "--entities is for the rebuilt files. With --benchmark, choose files with --file-list.")
    names = [path.name for path in sorted(arguments.benchmark.glob("*_tr_*.csv"))]
    require(names, f"{arguments.benchmark} holds none of TSB-AD's CSV files. Pass its TSB-AD-M folder.")
    if arguments.file_list:
        listed = [next(iter(row.values())) for row in _rows(arguments.file_list)]
        for name in set(listed) - set(names):
            raise InputError(f"{arguments.file_list} lists {name}, which {arguments.benchmark} lacks. Put it there.")
        names = listed
    return {name: functools.partial(tsb_ad.load, arguments.benchmark / name) for name in names}


def _judged(spec: RunSpec, name: str, file: tsb_ad.BenchmarkFile) -> dict[str, Any]:
    detector = Detector(spec.model, preset=spec.preset, seed=spec.seed, settings=spec.overrides)
    try:
        score = detector.fit(file.values[: file.train_rows]).detect(file.values, hindsight=True).score
        metrics = evaluate(file.labels, score, file.vus_buffer)
    except InputError as error:
        raise InputError(f"{name}: {error}") from error
    return {metric: metrics[metric] for metric in ("vus_pr", "vus_roc", "auc_pr", "auc_roc")}


def table(model: str, found: dict[str, float]) -> str:
    """A published figure is shown only where it covers the same files."""
    rows = {row["file"]: row for row in _rows(PUBLISHED)}
    groups = {
        kind: [name for name in found if name.split("_")[1] == kind] for kind in (one.split("_")[1] for one in found)
    }
    groups = dict(sorted(groups.items())) | {"All": list(found)}
    if 0 < len(published := [name for name in found if name in rows]) < len(found):
        groups["With published figures"] = published
    figures = {f"`{model}`": found}
    for rival in (name for name in next(iter(rows.values())) if name not in _ABOUT_THE_FILE):
        figures[rival] = {name: float(row[rival]) for name, row in rows.items()}
    lines = [
        [
            name,
            *(
                number(fmean(map(own.__getitem__, files))) if set(files) <= set(own) else ""
                for files in groups.values()
            ),
        ]
        for name, own in figures.items()
    ]
    return markdown(["VUS-PR", *(f"{kind} ({len(files)})" for kind, files in groups.items())], lines)


def main() -> None:
    parser = run_parser(__doc__, model=None)
    parser.add_argument("--model", default="auto", help=f"{MODELS} (default auto)")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--benchmark", type=Path, metavar="DIR", help="your own copy of TSB-AD-M's CSV files")
    parser.add_argument("--file-list", type=Path, metavar="CSV", help="its list of the files to take; default: all")
    arguments = parser.parse_args()
    spec = run_spec(arguments, "tsb-ad")
    require(not spec.reading, "the benchmark's files have one layout. Drop the flags for reading.")
    files, path = _files(arguments, spec), spec.out / "files.json"
    require_can_write(spec.out, folder=True)
    request = spec.request() | {"entities": None, "benchmark": str(arguments.benchmark)}
    kept = json.loads(path.read_bytes()) if path.exists() else {}
    kept = kept if kept.get("request") == request else {"request": request, "files": {}}
    for done, (name, load) in enumerate(files.items(), 1):
        if name not in kept["files"]:
            log.info("%d of %d: %s", done, len(files), name)
            kept["files"][name] = _judged(spec, name, load())
            write_json(path, kept)
    found = {name: value for name in files if (value := kept["files"][name]["vus_pr"]) is not None}
    require(found, "no file has both normal and anomalous rows. Check the labels.")
    publish(spec.out / "table.md", table(short_name(spec.model), found))


if __name__ == "__main__":
    with command():
        use_every_core()
        main()

"""Rewrite the manual's tables from the committed results.

    python experiments/tables.py

Each table stands between `<!-- table: NAME -->` and `<!-- end -->`. A name that isn't one of `TABLES` is a study's
own table, in experiments/results/studies. Each run in experiments/results is first cut down to what the tables read.
"""

import json
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parent.parent
sys.path.insert(0, str(ROOT))

from benchmarks import latency, scale, speed
from mtad_jax.models import registry
from mtad_jax.runs.markdown import (
    markdown,
    number,
    with_spread,
)
from mtad_jax.support.files import write_text

RESULTS = ROOT / "experiments" / "results"
MAIN_SETS = ("smd", "smap", "msl")
_KEPT = ("model", "dataset", "preset", "seed", "mean", "pooled")
PUBLISHED_F1 = {
    "gtad": {"smd": 0.9601, "smap": 0.9620, "msl": 0.9539},
    "mtad-gat": {"smap": 0.9013, "msl": 0.9084},
    "mtad-tf": {"smd": 0.8940, "smap": 0.8916, "msl": 0.9015},
    "mtranad": {"smap": 0.9017, "nab-paper": 0.9412, "mba-paper": 0.9789},
    "dcff-mtad": {"smd": 0.9140, "smap": 0.8955, "msl": 0.9366},
}


def trimmed(run: dict[str, Any]) -> str:
    """A run's metrics as they are committed, with a line for each part."""
    kept = {"generated_by": "experiments/grid.py and experiments/tables.py"}
    kept |= {name: run[name] for name in _KEPT if name in run}
    parts = kept | {name: {"pooled": run[name]["pooled"]} for name in ("random", "paper_protocol") if name in run}
    return "{\n" + ",\n".join(f" {json.dumps(name)}: {json.dumps(part)}" for name, part in parts.items()) + "\n}\n"


def _run(name: str) -> dict[str, Any]:
    return json.loads((RESULTS / f"{name}.json").read_text())


def _benchmark(name: str) -> Any:
    return json.loads((ROOT / "benchmarks" / "results" / f"{name}.json").read_text())


def _alerts(metrics: dict[str, Any]) -> list[str]:
    return [number(metrics["f1"]), f"{metrics['fpr']:.1%}"]


def honest() -> str:
    pairs = [(dataset, model) for dataset in MAIN_SETS for model in registry.NAMES]
    pairs += [(dataset, model) for dataset in ("nab", "mba") for model in ("auto", "mtranad")]
    rows = []
    for dataset, model in pairs:
        run = _run(f"{model}-{dataset}")
        ranking = (number(run["mean"][name]) for name in ("auc_pr", "vus_pr"))
        rows.append([dataset.upper(), f"`{model}`", *ranking, *_alerts(run["mean"])])
    return markdown(["Set", "Model", "AUC-PR", "VUS-PR", "F1", "False positives"], rows)


def headline() -> str:
    rows = []
    for model in registry.NAMES:
        runs = [_run(f"{model}-{dataset}") for dataset in MAIN_SETS]
        rows.append([f"`{model}`", *(number(run["mean"]["auc_pr"]) for run in runs), *_alerts(runs[0]["mean"])])
    return markdown(["Model", "SMD AUC-PR", "SMAP AUC-PR", "MSL AUC-PR", "SMD F1", "SMD false positives"], rows)


def server_details() -> str:
    metrics = {"hit_rate_100": "HitRate@100%", "hit_rate_150": "HitRate@150%", "ndcg_5": "NDCG@5"}
    rows = [
        [f"`{model}`", *(number(_run(f"{model}-smd")["mean"][name]) for name in metrics)] for model in registry.NAMES
    ]
    return markdown(["Model", *metrics.values()], rows)


def seeds() -> str:
    rows = []
    for model in ("dcff-mtad",):
        means = [_run(f"{model}-msl{suffix}")["mean"] for suffix in ("", "-seed1", "-seed2")]
        spreads = (with_spread([mean[name] for mean in means]) for name in ("auc_pr", "vus_pr", "f1", "fpr"))
        rows.append([f"`{model}`", *spreads])
    return markdown(["Model", "AUC-PR", "VUS-PR", "F1", "False-positive rate"], rows)


def reproduction() -> str:
    rows = []
    for model, figures in PUBLISHED_F1.items():
        for dataset, published in figures.items():
            run = _run(f"{model}-{dataset}")
            ours, chance = run["paper_protocol"]["pooled"], run["random"]["pooled"]
            scores = (published, ours["pa_f1"], ours["oracle_pa_f1"], chance["pa_f1"], chance["oracle_pa_f1"])
            gap = f"{ours['oracle_pa_f1'] - published:+.3f}"
            rows.append([f"`{model}`", run["dataset"].upper(), *map(number, scores), gap])
    headings = ["Model", "Set", "Published", "Paper's threshold", "Best threshold", "Random 1%", "Random, best"]
    return markdown([*headings, "Best less published"], rows)


TABLES: dict[str, Callable[[], str]] = {
    **{table.__name__: table for table in (honest, headline, server_details, seeds, reproduction)},
    "speed": lambda: speed.table(_benchmark("speed")),
    "scale": lambda: scale.table(_benchmark("scale")),
    "latency": lambda: latency.table(_benchmark("latency")),
}


def refreshed(page: str) -> str:
    def fill(found: re.Match) -> str:
        name = found[1]
        table = TABLES[name]() if name in TABLES else (RESULTS / "studies" / f"{name}.md").read_text(encoding="utf-8")
        return f"<!-- table: {name} -->\n{table}<!-- end -->"

    return re.sub(r"<!-- table: (\S+) -->.*?<!-- end -->", fill, page, flags=re.DOTALL)


if __name__ == "__main__":
    for path in RESULTS.glob("*.json"):
        write_text(path, trimmed(_run(path.stem)))
    for path in (ROOT / "README.md", *ROOT.glob("docs/*.md")):
        write_text(path, refreshed(path.read_text(encoding="utf-8")))

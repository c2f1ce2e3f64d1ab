"""Rewrite the manual's tables from the committed results.

    python experiments/tables.py

Each table stands between `<!-- table: NAME -->` and `<!-- end -->`. A name that isn't one of `TABLES` is a study's
own table, in experiments/results/studies. experiments/regenerate.py measures the results again.
"""

import functools
import json
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parent.parent
sys.path.insert(0, str(ROOT))

from benchmarks import detector, first_answer, latency, main_job, release, scale, service, speed, ticks
from experiments.result_files import RUNS, STUDIES, figure_of, read_benchmark, read_run, read_study
from mtad_jax.models import registry
from mtad_jax.runs import ablations
from mtad_jax.runs.markdown import (
    markdown,
    number,
    with_spread,
)
from mtad_jax.runs.protocols import protocol_of
from mtad_jax.support.files import write_text

MAIN_SETS = ("smd", "smap", "msl")
_MSL_ROWS = 58_317  # of training
PUBLISHED_F1 = {
    "gtad": {"smd": 0.9601, "smap": 0.9620, "msl": 0.9539},
    "mtad-gat": {"smap": 0.9013, "msl": 0.9084},
    "mtad-tf": {"smd": 0.8940, "smap": 0.8916, "msl": 0.9015},
    "mtranad": {"smap": 0.9017, "nab": 0.9412, "mba": 0.9789},
    "dcff-mtad": {"smd": 0.9140, "smap": 0.8955, "msl": 0.9366},
}
_COMMON_RIVALS = ("dagmm", "omnianomaly")
RIVALS = {  # those of each paper's baselines that we have
    "gtad": (*_COMMON_RIVALS, "mad-gan", "usad", "gdn", "mtad-gat"),
    "mtad-gat": (*_COMMON_RIVALS, "mad-gan", "lstm-ndt"),
    "mtad-tf": (*_COMMON_RIVALS, "lstm-ndt"),
    "mtranad": (*_COMMON_RIVALS, "mad-gan", "lstm-ndt", "usad", "gdn", "mtad-gat", "tranad"),
    "dcff-mtad": (*_COMMON_RIVALS, "mad-gan", "lstm-ndt", "usad", "gdn"),
}
_CONCEDED = {("gtad", "msl", "gdn"), ("dcff-mtad", "msl", "omnianomaly")}  # the paper itself puts this rival ahead
_TIE = 0.02  # of AUC-PR


def _alerts(metrics: dict[str, Any]) -> list[str]:
    return [number(metrics["f1"]), f"{metrics['fpr']:.1%}"]


def _own_auc_pr(run: dict[str, Any]) -> float:
    return float(run["paper_protocol"]["mean"]["auc_pr"])


def honest() -> str:
    pairs = [(dataset, model) for dataset in MAIN_SETS for model in registry.NAMES]
    pairs += [(dataset, model) for dataset in ("nab", "mba") for model in ("auto", "mtranad")]
    rows = []
    for dataset, model in pairs:
        run = read_run(f"{model}-{dataset}")
        ranking = (number(run["mean"][name]) for name in ("auc_pr", "vus_pr"))
        own = number(_own_auc_pr(run)) if "paper_protocol" in run else ""
        rows.append([dataset.upper(), f"`{model}`", *ranking, *_alerts(run["mean"]), own])
    return markdown(["Set", "Model", "AUC-PR", "VUS-PR", "F1", "False positives", "AUC-PR of its own score"], rows)


def headline() -> str:
    rows = []
    for model in ("auto", *registry.PAPERS, "random", "pca", "linear"):
        runs = [read_run(f"{model}-{dataset}") for dataset in MAIN_SETS]
        rows.append([f"`{model}`", *(number(run["mean"]["auc_pr"]) for run in runs), *_alerts(runs[0]["mean"])])
    return markdown(["Model", "SMD AUC-PR", "SMAP AUC-PR", "MSL AUC-PR", "SMD F1", "SMD false positives"], rows)


def server_details() -> str:
    metrics = {"hit_rate_100": "HitRate@100%", "hit_rate_150": "HitRate@150%", "ndcg_5": "NDCG@5"}
    rows = [
        [f"`{model}`", *(number(read_run(f"{model}-smd")["mean"][name]) for name in metrics)]
        for model in registry.NAMES
    ]
    return markdown(["Model", *metrics.values()], rows)


def _forecast_error(run: dict[str, Any]) -> str:
    """Against persistence. mTranAD is given the row that it reconstructs, so it has none."""
    return "" if run["model"] == "mtranad" else f"{run['held_out']['error_vs_last_row']:.2f}"


def learnt() -> str:
    runs = [read_run(f"{model}-smd") for model in (*registry.PAPERS, "lstm-ndt", "gdn", "linear")] + [
        read_run("mtranad-mba")
    ]
    rows = [
        [
            f"`{run['model']}`",
            run["dataset"].upper(),
            _forecast_error(run),
            f"{run['held_out']['variance_explained']:.0%}",
        ]
        for run in runs
    ]
    return markdown(["Model", "Set", "Squared error against the last row's", "Variance explained"], rows)


def shared() -> str:
    rows = []
    for model in registry.PAPERS:
        pair = [read_run(f"{model}-smd{suffix}") for suffix in ("", "-share")]
        figures = (" / ".join(number(run["mean"][name]) for run in pair) for name in ("auc_pr", "event_f1", "fpr"))
        rows.append([f"`{model}`", *figures, " / ".join(filter(None, map(_forecast_error, pair)))])
    headings = ["AUC-PR", "Event F1", "False-positive rate", "Held-out error against the last row's"]
    return markdown(["A network each / one for all", *headings], rows)


def _ablation(path: Path) -> str:
    return ablations.table(json.loads(path.read_bytes()))


def seeds() -> str:
    rows = []
    for model in ("dcff-mtad",):
        means = [read_run(f"{model}-msl{suffix}")["mean"] for suffix in ("", "-seed1", "-seed2")]
        spreads = (with_spread([mean[name] for mean in means]) for name in ("auc_pr", "vus_pr", "f1", "fpr"))
        rows.append([f"`{model}`", *spreads])
    return markdown(["Model", "AUC-PR", "VUS-PR", "F1", "False-positive rate"], rows)


def _under_its_protocol(run: dict[str, Any]) -> list[str]:
    published, ours = PUBLISHED_F1[run["model"]].get(run["dataset"]), run[run["protocol"]["average"]][figure_of(run)]
    if run["dataset"] in protocol_of(run["model"], run["dataset"]).inferred:
        return [number(published), f"{number(ours)} (other machines)", ""]
    if "oracle" in figure_of(run):
        return [number(published), f"{number(ours)} (oracle)", f"{ours - (published or 0):+.3f}"]
    return [number(published), number(ours), f"{ours - published:+.3f}"] if published else ["", number(ours), ""]


def reproduction() -> str:
    rows = []
    for model, figures in PUBLISHED_F1.items():
        for dataset in figures:
            run, causal = read_run(f"{model}-{dataset}-published"), read_run(f"{model}-{dataset}")
            average = run["protocol"]["average"]
            others = [run[average]["oracle_pa_f1"]]
            others += [run[name][average][figure_of(run)] for name in ("random", "constant")]
            others += [causal[average]["pa_f1"], causal[average]["f1"]]
            rows.append([f"`{model}`", dataset.upper(), *_under_its_protocol(run), *map(number, others)])
    headings = [
        "Model",
        "Set",
        "Published",
        "Ours",
        "Gap",
        "Best threshold",
        "Random scores",
        "A constant",
        "Ours, causal",
    ]
    return markdown([*headings, "The same, not point-adjusted"], rows)


def paper_presets() -> str:
    rows = []
    for model in registry.PAPERS:
        if (RUNS / f"{model}-msl-paper-published.json").exists():
            run, fast = read_run(f"{model}-msl-paper-published"), read_run(f"{model}-msl-published")
            config = run["config"]
            windows = (_MSL_ROWS - config["model.window"]) * (1 - config["training.validation"])
            epochs = f"{run['training']['msl']['steps'] * config['training.batch_size'] / windows:.0f}"
            others = (fast["protocol"]["pa_f1"], run["mean"]["auc_pr"], fast["mean"]["auc_pr"])
            rows.append(
                [
                    f"`{model}`",
                    f"{epochs} of {config['training.epochs']:.0f}",
                    *_under_its_protocol(run),
                    *map(number, others),
                ]
            )
    return markdown(["Model", "Epochs", "Published", "Ours", "Gap", "Ours, `fast`", "AUC-PR", "AUC-PR, `fast`"], rows)


def leads() -> str:
    def against_the_best(model: str, dataset: str, measure: Callable[[dict[str, Any]], float]) -> list[str]:
        claimed = (name for name in RIVALS[model] if (model, dataset, name) not in _CONCEDED)
        rivals = {name: measure(read_run(f"{name}-{dataset}")) for name in claimed}
        best = max(rivals, key=rivals.__getitem__)
        lead = measure(read_run(f"{model}-{dataset}")) - rivals[best]
        return [f"{lead:+.3f} over `{best}`", "a tie" if abs(lead) <= _TIE else "confirmed" if lead > 0 else "reversed"]

    rows = [
        [
            f"`{model}`",
            dataset.upper(),
            *against_the_best(model, dataset, _own_auc_pr),
            *against_the_best(model, dataset, lambda run: run["mean"]["auc_pr"]),
        ]
        for model, figures in PUBLISHED_F1.items()
        for dataset in figures
        if dataset in MAIN_SETS
    ]
    return markdown(
        ["Model", "Set", "Lead, by the models' own scores", "Verdict", "Lead, calibrated alike", "Verdict"], rows
    )


TABLES: dict[str, Callable[[], str]] = {
    **{
        table.__name__: table
        for table in (honest, learnt, shared, headline, server_details, seeds, reproduction, paper_presets, leads)
    },
    **{path.stem: functools.partial(_ablation, path) for path in STUDIES.glob("ablation-*.json")},
    "speed": lambda: speed.table(read_benchmark("speed")),
    "bfloat16": lambda: speed.table(read_benchmark("bfloat16")),
    "detector": lambda: detector.table(read_benchmark("detector")),
    "main_job": lambda: main_job.table(read_benchmark("main_job")),
    "scale": lambda: scale.table(read_benchmark("scale")),
    "service": lambda: service.table(read_benchmark("service")),
    "first_answer": lambda: first_answer.table(read_benchmark("first_answer")),
    "ticks": lambda: ticks.table(read_benchmark("ticks")),
    "release": lambda: release.table(read_benchmark("release")),
    "latency": lambda: latency.table(read_benchmark("latency")),
}


def refreshed(page: str) -> str:
    def fill(found: re.Match) -> str:
        name = found[1]
        table = TABLES[name]() if name in TABLES else read_study(name)
        return f"<!-- table: {name} -->\n{table}<!-- end -->"

    return re.sub(r"<!-- table: (\S+) -->.*?<!-- end -->", fill, page, flags=re.DOTALL)


if __name__ == "__main__":
    for path in (ROOT / "README.md", *ROOT.glob("docs/*.md")):
        write_text(path, refreshed(path.read_text(encoding="utf-8")))

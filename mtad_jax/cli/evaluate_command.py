"""`mtad evaluate`."""

import argparse
import json

import numpy as np

from mtad_jax.cli.opening import reading
from mtad_jax.cli.process import show
from mtad_jax.errors import require
from mtad_jax.metrics import Labels, Scored, evaluate_fleet
from mtad_jax.metrics.summary import random_scores
from mtad_jax.runs.markdown import aligned
from mtad_jax.tables import ReadOptions
from mtad_jax.tables.labels import read_alerts, read_labels
from mtad_jax.tables.table import SINGLE


def run(arguments: argparse.Namespace) -> None:
    options = ReadOptions(**reading(arguments))
    alerts = read_alerts(arguments.alerts, options)
    truth = read_labels(arguments.labels, alerts, options)
    score, is_anomaly = alerts.readings.to_numpy().T
    everyone, seconds = np.arange(len(score)), np.asarray(alerts.seconds)
    rows = {
        name: everyone[own][np.argsort(seconds[own], kind="stable")]
        for name, own in alerts.rows_by_entity(SINGLE).items()
    }
    rows = {name: own for name, own in rows.items() if not np.isnan(score[own]).all()}  # unknown entities have no score
    require(rows, f"{arguments.alerts} has no scores. Pass the CSV that `mtad detect` wrote.")
    labels = {name: Labels(truth[own]) for name, own in rows.items()}
    scored = {name: Scored(score[own], is_anomaly[own]) for name, own in rows.items()}
    rng = np.random.default_rng(0)
    noise = {name: random_scores(rng, len(own)) for name, own in rows.items()}
    metrics, chance = (evaluate_fleet(labels, one, arguments.vus_buffer, arguments.delay) for one in (scored, noise))
    if arguments.json:
        text = json.dumps(metrics | {"random": {part: chance[part] for part in ("mean", "pooled")}}, indent=1)
    else:
        text = aligned({"mean" if len(rows) > 1 else "alerts": metrics["mean"], "random scores": chance["mean"]})
    show(f"{text}\n")

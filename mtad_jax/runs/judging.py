"""A finished run's metrics: its own, the paper's score and threshold on the same models, and random scores."""

from typing import Any

import numpy as np

from mtad_jax import datasets
from mtad_jax.metrics import Scored, evaluate_fleet
from mtad_jax.metrics.summary import mean_over, random_scores
from mtad_jax.models import registry
from mtad_jax.runs.published import Published
from mtad_jax.runs.share import Share
from mtad_jax.runs.spec import RunSpec
from mtad_jax.thresholds import make_rule
from mtad_jax.training.groups import entity_seed


def judge(spec: RunSpec, share: Share, published: Published | None = None) -> dict[str, Any]:
    fleet, rows = share.fleet, {name: trace.rows for name, trace in share.traces.items()}

    joined = bool(published and published.description["joined"])

    def headline(scored: dict[str, Scored]) -> dict[str, Any]:
        metrics = evaluate_fleet(share.labels, scored, spec.vus_buffer, joined=joined)
        return {"mean": metrics["mean"], "pooled": metrics["pooled"]}

    own = {name: Scored(one.score, one.is_anomaly, one.contribution) for name, one in rows.items()}
    metrics = evaluate_fleet(share.labels, own, spec.vus_buffer, joined=joined)
    for part, tuning in (("tuning", True), ("not_tuning", False)):
        chosen = [
            one for name, one in metrics["entities"].items() if datasets.is_tuning_entity(spec.dataset, name) == tuning
        ]
        metrics[part] = mean_over(chosen) if chosen else None

    if published:
        figure = metrics[published.description["average"]]["pa_f1"]
        metrics["protocol"] = {"name": spec.protocol, "pa_f1": figure, **published.description}
        return metrics | {name: headline(scored) for name, scored in published.comparisons.items()}

    metrics["protocol"] = {"name": spec.protocol}
    rngs = {name: np.random.default_rng(entity_seed(spec.seed, name)) for name in rows}
    metrics["random"] = headline(
        {name: random_scores(rngs[name], *one.contribution.shape) for name, one in rows.items()}
    )

    if paper := registry.recipe(spec.model).paper:
        config = fleet.settings.override(
            {name: one for name, one in paper.items() if name.startswith("threshold.")}
        ).threshold
        scored = {}
        for name, one in rows.items():
            threshold = make_rule(config, fleet.entities[name].references["paper"])(one.paper_score)
            scored[name] = Scored(one.paper_score, one.paper_score > threshold)
        metrics["paper_protocol"] = {"threshold": config.name, **headline(scored)}
    return metrics

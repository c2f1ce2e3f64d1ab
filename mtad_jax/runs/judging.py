"""A finished run's metrics: its own, the paper's score and threshold on the same models, and random scores."""

import functools
from typing import Any

import numpy as np

from mtad_jax import datasets
from mtad_jax.metrics import Scored, evaluate_fleet
from mtad_jax.metrics.summary import mean_over, random_scores
from mtad_jax.models import registry
from mtad_jax.parallel.threads import on_every_core
from mtad_jax.runs.published import Published
from mtad_jax.runs.share import Share
from mtad_jax.runs.spec import RunSpec
from mtad_jax.thresholds import make_rule
from mtad_jax.training.groups import entity_seed


def _by_the_papers_rule(spec: RunSpec, share: Share) -> tuple[str, dict[str, Scored]] | None:
    """The threshold's name, and the model's own scores under it."""
    if not (paper := registry.recipe(spec.model).paper):
        return None
    changes = {name: one for name, one in paper.items() if name.startswith("threshold.")}
    config, scored = share.fleet.settings.override(changes).threshold, {}
    for name, trace in share.traces.items():
        score = trace.rows.paper_score
        scored[name] = Scored(score, score > make_rule(config, share.fleet.entities[name].references["paper"])(score))
    return config.name, scored


def judge(spec: RunSpec, share: Share, published: Published | None = None) -> dict[str, Any]:
    rows = {name: trace.rows for name, trace in share.traces.items()}
    own = {name: Scored(one.score, one.is_anomaly, one.contribution) for name, one in rows.items()}
    paper = None if published else _by_the_papers_rule(spec, share)
    if published:
        others = dict(published.comparisons)
    else:
        rngs = {name: np.random.default_rng(entity_seed(spec.seed, name)) for name in rows}
        others = {"random": {name: random_scores(rngs[name], *one.contribution.shape) for name, one in rows.items()}}
        others |= {"paper_protocol": paper[1]} if paper else {}

    joined = bool(published and published.description["joined"])
    evaluate = functools.partial(evaluate_fleet, share.labels, buffer=spec.vus_buffer, joined=joined)
    metrics, *compared = on_every_core(evaluate, [own, *others.values()])
    for part, tuning in (("tuning", True), ("not_tuning", False)):
        chosen = [
            one for name, one in metrics["entities"].items() if datasets.is_tuning_entity(spec.dataset, name) == tuning
        ]
        metrics[part] = mean_over(chosen) if chosen else None

    metrics["protocol"] = {"name": spec.protocol}
    if published:
        averaged, figure = metrics[published.description["average"]], published.description["figure"]
        metrics["protocol"] |= {"pa_f1": averaged["pa_f1"], figure: averaged[figure], **published.description}
    metrics |= {
        name: {part: one[part] for part in ("mean", "pooled")} for name, one in zip(others, compared, strict=True)
    }
    if paper:
        metrics["paper_protocol"] = {"threshold": paper[0], **metrics["paper_protocol"]}
    return metrics

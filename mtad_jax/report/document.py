"""Writes the report: one HTML file that needs no network."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import jinja2

from mtad_jax import __version__
from mtad_jax.report.drawing import subject_payload
from mtad_jax.report.subject import Subject
from mtad_jax.settings import Settings
from mtad_jax.support.files import write_text

_METRICS = {"auc_pr": "AUC-PR", "f1": "F1", "precision": "Precision", "recall": "Recall", "fpr": "False-positive rate"}
_MOST_EPISODES = 500


def write_document(
    path: Path,
    subjects: Sequence[Subject],
    episodes: Sequence[Mapping[str, Any]],
    settings: Settings,
    diverged: Sequence[str],
    protocol: Sequence[str] = (),
) -> None:
    entities = [
        subject_payload(one, len(subjects))
        | {"name": one.name, "metrics": one.metrics and [one.metrics[name] for name in _METRICS]}
        for one in subjects
    ]
    labelled = any(one.metrics for one in subjects)
    templates = jinja2.Environment(loader=jinja2.PackageLoader("mtad_jax.report", "assets"), autoescape=True)
    page = templates.get_template("report.html").render(
        data={"entities": entities, "metrics": list(_METRICS.values()) if labelled else []},
        settings=settings,
        channels=settings.model.outputs,
        episodes=episodes[:_MOST_EPISODES],
        episode_count=len(episodes),
        diverged=diverged,
        protocol=protocol,
        version=__version__,
    )
    write_text(path, page)

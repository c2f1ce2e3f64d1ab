"""Released functions whose work is now done under another interface."""

from pathlib import Path
from typing import Any

import numpy as np

from mtad_jax.report.drawing import subject_payload
from mtad_jax.result import Result
from mtad_jax.scoring.diagnosis import Event


def write_report(result: Result, path: Path, min_duration: int = 1, merge_gap: int = 0) -> None:
    result.report(path, min_duration, merge_gap)


def entity_payload(result: Result, events: list[Event], entity_count: int, labels: np.ndarray | None) -> dict[str, Any]:
    (name,) = result
    return subject_payload(result._subject(name, events)._replace(labels=labels), entity_count)

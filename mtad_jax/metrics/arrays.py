"""`evaluate`, on whatever holds a user's labels, scores and flags."""

from typing import Any

import numpy as np

from mtad_jax.errors import InputError, listing, require
from mtad_jax.metrics.flags import as_flags, per_row
from mtad_jax.metrics.summary import Labels, Metrics, Scored, evaluate_entity, mean_over
from mtad_jax.settings import DELAY, VUS_BUFFER

_LABEL_COLUMNS = ("label", "labels", "is_anomaly", "anomaly")


def _part(holder: Any, name: str) -> Any:
    """A frame's column, or a result's field, if it has one."""
    if hasattr(holder, "columns"):
        return holder[name] if name in list(holder.columns) else None
    return getattr(holder, name, None) if hasattr(holder, "score") else None


def _column(holder: Any, kind: str, names: tuple[str, ...]) -> Any:
    """The values themselves, unless they are one part of a frame or a result."""
    for name in names:
        if (found := _part(holder, name)) is not None:
            return found
    if len(columns := list(getattr(holder, "columns", ()))) > 1:
        raise InputError(f"the {kind} have the columns {listing(columns)}. Pass one of them, or name it {names[0]}.")
    return holder


def evaluate(
    labels: Any,
    scored: Any = None,
    buffer: Any = VUS_BUFFER,
    delay: int = DELAY,
    *,
    score: Any = None,
    flags: Any = None,
) -> Metrics:
    """Judge scores, and optionally alerts, against labels: `evaluate(labels, score)` or `(labels, score, flags)`.

    Args:
        labels: 1 for each anomalous row and 0 for the others, as an array, a series, a frame with one column or a
            `label` column, or `Labels`.
        scored: A score for each row, higher for more anomalous, as an array or a series. It may also be a `Result`,
            `Scored`, or a frame with a `score` column, whose `is_anomaly` then gives the flags. If that names several
            entities, each is judged alone, and the figures are their means.
        buffer: VUS's largest buffer, in rows. An array in this place is taken as `flags`.
        delay: How many rows after an event's start an alert still counts for `delay_pa_f1`.
        score: Another name for `scored`.
        flags: 1 for each row that raised an alert, and 0 for the others.

    Returns:
        Each metric by the name that docs/metrics.md gives it. It is None if the labels leave it undefined, or if it
        judges alerts and there are no flags.

    Raises:
        InputError: If the lengths differ, a score isn't finite, or labels or flags hold -1 or a fraction.

    >>> evaluate([0, 1, 1, 0], [0.1, 0.9, 0.4, 0.2])["auc_pr"]
    1.0
    >>> evaluate([0, 1, 1, 0], [0.1, 0.9, 0.4, 0.2], [0, 1, 0, 0])["recall"]
    0.5
    """
    if buffer is None or np.ndim(buffer):
        flags, buffer = buffer if flags is None else flags, VUS_BUFFER
    is_whole = isinstance(buffer, int | np.integer)
    require(
        is_whole, f"the third argument is the flags, or VUS's buffer in rows. For a threshold, pass score > {buffer}."
    )
    require((scored is None) != (score is None), "evaluate takes labels and one set of scores.")
    scored = score if scored is None else scored
    labels = labels if isinstance(labels, Labels) else Labels(_column(labels, "labels", _LABEL_COLUMNS))
    flags = _part(scored, "is_anomaly") if flags is None else _column(flags, "flags", ("is_anomaly",))
    whole = Scored(
        _column(scored, "scores", ("score",)), flags, _part(scored, "contribution") if labels.causes else None
    )

    entity = _part(scored, "entity")
    if entity is None or len(names := np.unique(entity := np.asarray(entity, str))) < 2:
        return evaluate_entity(labels, whole, buffer, delay)
    truth, values = as_flags("labels", labels.is_anomaly), per_row("scores", whole.score)
    alerts = None if flags is None else as_flags("flags", flags)
    lengths = {len(part) for part in (truth, values, alerts) if part is not None}
    require(len(lengths) == 1, f"the labels, scores and flags must have one length, and have {listing(lengths)}.")
    parts = [
        (Labels(truth[own]), Scored(values[own], None if alerts is None else alerts[own]))
        for own in (entity == name for name in names)
    ]
    return mean_over([evaluate_entity(*part, buffer, delay) for part in parts])

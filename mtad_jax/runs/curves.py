"""A run's `history.csv`, and its plot."""

from collections.abc import Iterable, Sequence
from pathlib import Path

import polars as pl

from mtad_jax.report.figures import loss_curves
from mtad_jax.support.files import atomic_write
from mtad_jax.training.history import LoggedStep

HISTORY, PLOT = "history.csv", "history.png"
_FIXED = {"entity": pl.String, "seed": pl.Int64, "step": pl.Int64, "loss": pl.Float32, "validation_loss": pl.Float32}


def as_frame(logged: Iterable[Sequence[LoggedStep]]) -> pl.DataFrame:
    """A term that has one of the fixed columns' names gets `_term` after it."""
    rows = [
        {name: getattr(entry, name) for name in _FIXED}
        | {name + "_term" * (name in _FIXED): term for name, term in entry.terms.items()}
        for entries in logged
        for entry in entries
    ]
    terms = dict.fromkeys((name for row in rows[:1] for name in row if name not in _FIXED), pl.Float32)
    return pl.DataFrame(rows, _FIXED | terms).select(pl.exclude("validation_loss"), "validation_loss")


def read_history(out: Path) -> pl.DataFrame:
    return pl.read_csv((out / HISTORY).read_bytes(), schema_overrides=_FIXED, infer_schema_length=None)


def write_history(out: Path, frame: pl.DataFrame, title: str) -> None:
    """A closed form takes no steps, so its table has only the header, and it gets no plot."""
    with atomic_write(out / HISTORY) as file:
        frame.write_csv(file)
    if frame.is_empty():
        (out / PLOT).unlink(missing_ok=True)
        return
    runs = frame.drop_nans().partition_by("entity", "seed", include_key=False)
    loss_curves(out / PLOT, title, [{column.name: column.to_numpy() for column in run} for run in runs])

"""One entity's new rows, wherever they came from."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import polars as pl


class Arrival(NamedTuple):
    entity: str
    labels: Mapping[str, str]
    columns: tuple[str, ...]  # Prometheus's series, or a model's channels
    values: np.ndarray  # (row, column), with NaN for gaps
    seconds: np.ndarray  # NaN for a row without a time
    texts: Sequence[Sequence[str | None]] | None = None  # (row, text column)

    def only(self, rows: np.ndarray) -> "Arrival":
        texts = self.texts and [self.texts[row] for row in np.arange(len(self.values))[rows]]
        return self._replace(values=self.values[rows], seconds=self.seconds[rows], texts=texts)

    def texts_for(self, columns: int) -> list[Sequence[str | None]]:
        """Rows that came under a model with other text columns have none."""
        none = [None] * columns
        return [cells if len(cells) == columns else none for cells in self.texts or [none] * len(self.values)]

    def text_frame(self, names: Sequence[str]) -> pl.DataFrame | None:
        schema = dict.fromkeys(names, pl.String)
        return pl.DataFrame(self.texts_for(len(names)), schema, orient="row") if names else None


def side_by_side(parts: Sequence[tuple[tuple[str, ...], np.ndarray]]) -> tuple[tuple[str, ...], np.ndarray]:
    """Consecutive blocks of rows, each with its own columns, under all the columns in order of appearance."""
    columns = tuple(dict.fromkeys(name for names, _ in parts for name in names))
    place, start = {name: index for index, name in enumerate(columns)}, 0
    whole = np.full((sum(len(values) for _, values in parts), len(columns)), np.nan)
    for names, values in parts:
        whole[start : start + len(values), [place[name] for name in names]] = values
        start += len(values)
    return columns, whole


def under(columns: tuple[str, ...], parts: Sequence[tuple[tuple[str, ...], np.ndarray]]) -> np.ndarray:
    """The same, under just these columns."""
    return side_by_side([(columns, np.empty((0, len(columns)))), *parts])[1][:, : len(columns)]

"""Columns of a few words, such as a machine's state."""

import hashlib
import math

import numpy as np
import polars as pl

from mtad_jax.tables.parsing.numbers import is_missing

_MOST_VALUES = 32


def has_few_values(column: pl.Series) -> bool:
    return column.n_unique() <= min(_MOST_VALUES, len(column) / 4)


def text_code(cell: object) -> float:
    """A number that stands for the text, whatever its case. A model keeps these, and not the words."""
    if cell is None or is_missing(text := str(cell).strip().casefold()):
        return math.nan
    return float(int.from_bytes(hashlib.sha256(text.encode(errors="replace")).digest()[:6]))


def text_codes(texts: pl.DataFrame) -> np.ndarray:
    def coded(column: pl.Series) -> pl.Series:
        codes = {cell: text_code(cell) for cell in column.drop_nulls().unique()}
        return column.replace_strict(codes, default=math.nan, return_dtype=pl.Float64)

    return np.column_stack([coded(column).to_numpy() for column in texts])

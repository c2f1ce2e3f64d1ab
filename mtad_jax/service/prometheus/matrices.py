"""Reads the JSON of `query_range` without making a Python object of each point, of which a fit reads millions."""

import json
import re
from typing import Any, NamedTuple

import numpy as np
import polars as pl

# A quote within a label's value is escaped, so only a series' own points can match.
_POINTS = re.compile(rb'"values"\s*:\s*(\[[^}:]*\])')
_A_NUMBER_A_LINE = bytes.maketrans(b",", b"\n"), b'[]" \t\r\n'


class Matrix(NamedTuple):
    """The answer without its points, and all series' points end to end."""

    content: Any  # each series' "values" is the count of its points
    seconds: np.ndarray
    values: np.ndarray


def read_matrix(body: bytes) -> Matrix:
    """Raises ValueError if it is no JSON, or its points are no numbers.

    >>> found = read_matrix(b'{"result": [{"values": [[60, "1.5"], [120, "+Inf"]]}, {"values": []}]}')
    >>> found.content, found.seconds.tolist(), found.values.tolist()
    ({'result': [{'values': 2}, {'values': 0}]}, [60.0, 120.0], [1.5, inf])
    """
    parts = _POINTS.split(body)
    counts = [text.count(b"[") - 1 for text in parts[1::2]]
    lines = b",".join(text for text, count in zip(parts[1::2], counts, strict=True) if count)
    parts[1::2] = [b'"values":%d' % count for count in counts]
    content, numbers = json.loads(b"".join(parts)), np.empty(0)
    if lines:
        try:
            column = pl.read_csv(lines.translate(*_A_NUMBER_A_LINE), has_header=False, schema={"number": pl.Float64})
        except pl.exceptions.PolarsError as error:
            raise ValueError("a point is no number") from error
        numbers = column.to_series().to_numpy()
    return Matrix(content, *numbers.reshape(sum(counts), 2).T)

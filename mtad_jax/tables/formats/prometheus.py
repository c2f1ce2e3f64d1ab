"""A saved answer to a Prometheus range query, as a long table with a column for each label."""

from typing import Any

import numpy as np
import polars as pl

from mtad_jax.errors import InputError, require
from mtad_jax.tables.parsing.dates import as_times
from mtad_jax.tables.sheet import Sheet, renamed

_OWN_COLUMNS = ("time", "value")


def _table(series: list[dict[str, Any]]) -> pl.DataFrame:
    labels = [
        {"__name__": "value"}
        | {name + "_label" * (name in _OWN_COLUMNS): str(value) for name, value in found["metric"].items()}
        for found in series
    ]
    points = [np.array(found["values"], float).reshape(len(found["values"]), 2) for found in series]
    seconds, values = np.concatenate(points).T
    of_each_point = np.repeat(np.arange(len(series)), [len(samples) for samples in points])
    frame = pl.DataFrame(labels, infer_schema_length=None)[of_each_point]
    return frame.with_columns(as_times(seconds, "time"), pl.Series("value", values))


def from_range_query(answer: Any, source: str) -> Sheet | None:
    """Takes the whole answer, its `data`, or its `result`. None if it is none of those."""
    if isinstance(answer, dict):
        failed = answer.get("status") == "error" and "errorType" in answer
        require(not failed, f"{source} is Prometheus's error: {str(answer.get('error'))[:200]}. Mend the query.")
        data = answer.get("data", answer)
        if not (isinstance(data, dict) and "resultType" in data):
            return None
        require(data["resultType"] == "matrix", f"{source} answers an instant query. Save one to /api/v1/query_range.")
        answer = data.get("result")
    elif not (answer and isinstance(answer[0], dict) and {"metric", "values"} <= set(answer[0])):
        return None
    require(answer, f"{source} holds no series. Check the query, and its range.")
    try:
        frame = _table(answer)
    except (TypeError, ValueError, KeyError, AttributeError, OverflowError) as error:
        raise InputError(f"{source} has a series without labels and numeric values. Query plain metrics.") from error
    return renamed(frame, frame.columns, source)._replace(decimal=".", long=("__name__", "value"))

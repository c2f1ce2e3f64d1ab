"""InfluxDB's annotated CSV, which may hold several tables, each under its own header."""

import re
from pathlib import Path

import polars as pl

from mtad_jax.errors import require
from mtad_jax.tables.formats.delimited import split_line
from mtad_jax.tables.options import ReadOptions
from mtad_jax.tables.sheet import Sheet, text_block

_HEADER = re.compile(rb"(?m)^(?:#default(,.*)\n)?(,?result,table,.*)\n")
_OF_THE_QUERY = ("column_1", "result", "table", "_start", "_stop")


def read_influx(content: bytes, path: Path, options: ReadOptions) -> Sheet | None:
    if not re.match(rb"\s*(#(group|datatype|default),.*\n)*,?result,table,", content[: 2**16]):
        return None
    headers, frames = list(_HEADER.finditer(content)), []
    for header, end in zip(headers, [*(following.start() for following in headers[1:]), len(content)], strict=False):
        body = content[header.end() : end]
        body = body[: annotation.start()] if (annotation := re.search(rb"(?m)^#(group|datatype),", body)) else body
        frame = text_block(body, split_line(header[2].decode(), ","), ",", str(path))
        defaults = zip(frame.columns, split_line((header[1] or b"").decode(), ","), strict=False)
        frame = frame.with_columns(frame[name].fill_null(value) for name, value in defaults if value)
        frames.append(frame.drop(_OF_THE_QUERY, strict=False))
    require(sum(map(len, frames)), f"{path} is an InfluxDB answer without rows. Check the query's range.")
    table = pl.concat(frames, how="diagonal")
    return Sheet(
        table, str(path), True, ".", long=("_field", "_value") if {"_field", "_value"} <= set(table.columns) else None
    )

"""LabVIEW's measurement files: blocks of settings, and then segments of rows under a line that starts with X_Value."""

import re
from pathlib import Path

import polars as pl

from mtad_jax.errors import InputError
from mtad_jax.tables.options import ReadOptions
from mtad_jax.tables.sheet import Sheet, text_block


def _setting(content: bytes, name: bytes) -> str:
    found = re.search(rb"(?m)^" + name + rb"[\t,]([^\n]*)", content[: 2**16])
    return found[1].decode(errors="replace") if found else ""


def read_labview(content: bytes, path: Path, options: ReadOptions) -> Sheet | None:
    if not content.startswith(b"LabVIEW Measurement"):
        return None
    delimiter = "," if _setting(content, b"Separator").startswith("Comma") else "\t"
    header = re.search(rb"(?m)^X_Value.*\n", content)
    if header is None:
        raise InputError(f"{path} is a LabVIEW file without a line that starts with X_Value. Save it with headers.")
    names = header[0].decode().rstrip("\n").split(delimiter)
    distinct = [name if name != "X_Value" or not place else f"X_Value {place}" for place, name in enumerate(names)]
    # Later segments repeat the settings, each of which starts with a letter.
    body = re.sub(rb"(?m)^[A-Za-z*].*\n?", b"", content[header.end() :])
    frame = text_block(body, distinct, delimiter, str(path))
    frame = frame.drop(name for name in frame.columns if name.startswith("X_Value ") or name == "Comment")
    decimal = "," if delimiter == "\t" and _setting(content, b"Decimal_Separator").startswith(",") else "."
    time = frame["X_Value"].str.replace(",", ".").cast(pl.Float64, strict=False).alias("time")
    if time.null_count() or not time.is_sorted():  # there are none, or each segment counts from zero
        step = re.search(r"\d*\.?\d+([eE][-+]?\d+)?", _setting(content, b"Delta_X").replace(decimal, "."))
        time = (pl.int_range(len(frame), eager=True) * (float(step[0]) if step and float(step[0]) else 1.0)).round(9)
    frame = frame.drop("X_Value")
    return Sheet(
        frame if "time" in frame.columns else frame.insert_column(0, time.alias("time")), str(path), True, decimal
    )

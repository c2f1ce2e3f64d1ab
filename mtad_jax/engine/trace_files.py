"""Traces in a folder, by which one host hands its results to another."""

import dataclasses
import io
import json
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import polars as pl

from mtad_jax.conditions.watch import Holding
from mtad_jax.engine.monitor import Context, Rows
from mtad_jax.engine.trace import Trace
from mtad_jax.support.files import atomic_write, write_json
from mtad_jax.support.trees import to_arrays, under
from mtad_jax.tables import Series

_LISTING = "traces.json"


def _as_bytes(frame: pl.DataFrame | None) -> np.ndarray | None:
    return None if frame is None else np.frombuffer(frame.write_ipc(None).getvalue(), np.uint8)


def write_traces(folder: Path, traces: Mapping[str, Trace]) -> None:
    for index, trace in enumerate(traces.values()):
        assert trace.context
        frames = {"time": _as_bytes(trace.series.time.to_frame()), "texts": _as_bytes(trace.series.texts)}
        context = {name: getattr(trace.context, name) for name in ("readings", "season")}
        parts = {"series": vars(trace.series) | frames, "rows": trace.rows, "context": context}
        arrays = to_arrays(parts | {"parts": list(trace.context.parts.values())})
        with atomic_write(folder / f"{index}.npz") as file:
            np.savez(file, allow_pickle=False, **arrays)
    listed = [
        (name, one.model, one.holdings, list(one.context.parts if one.context else ())) for name, one in traces.items()
    ]
    write_json(folder / _LISTING, listed)


def read_traces(folder: Path) -> dict[str, Trace]:
    traces = {}
    for index, (name, model, holdings, part_names) in enumerate(json.loads((folder / _LISTING).read_bytes())):
        with np.load(folder / f"{index}.npz") as file:
            arrays = dict(file)
        own = under("series", arrays)
        frames = {part: pl.read_ipc(io.BytesIO(own.pop(part).tobytes())) for part in ("time", "texts") if part in own}
        series = Series(**own, time=frames["time"].to_series())  # type: ignore[arg-type]
        parts = {part: arrays[f"parts:{place}"] for place, part in enumerate(part_names)}
        context = Context(**under("context", arrays), parts=parts, conditions=[Holding(*one) for one in holdings])
        series = dataclasses.replace(series, texts=frames.get("texts"))
        traces[name] = Trace(model, series, Rows(**under("rows", arrays)), context)
    return traces

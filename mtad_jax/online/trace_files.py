"""Traces in a folder, by which one host hands its results to another."""

import dataclasses
import io
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from mtad_jax.online.events import Event
from mtad_jax.online.outputs import BY_CHANNEL, Context, Rows
from mtad_jax.online.trace import Trace
from mtad_jax.support.files import atomic_write, write_json
from mtad_jax.support.trees import to_arrays, under
from mtad_jax.tables import Series

_LISTING, _OF_CONDITIONS = "traces.json", ("kind", "start", "raised", "end", "tally")


def _as_bytes(frame: pl.DataFrame | None) -> np.ndarray | None:
    return None if frame is None else np.frombuffer(frame.write_ipc(None).getvalue(), np.uint8)


def write_traces(folder: Path, traces: Mapping[str, Trace]) -> None:
    listed = []
    for index, (name, trace) in enumerate(traces.items()):
        assert trace.context
        frames = {"time": _as_bytes(trace.series.time.to_frame()), "texts": _as_bytes(trace.series.texts)}
        context = {part: getattr(trace.context, part) for part in BY_CHANNEL}
        parts = {"series": vars(trace.series) | frames, "rows": trace.rows, "context": context}
        arrays = to_arrays(parts | {"parts": list(trace.context.parts.values())})
        with atomic_write(folder / f"{index}.npz") as file:
            np.savez(file, allow_pickle=False, **arrays)
        runs = [{field: getattr(event, field) for field in _OF_CONDITIONS} for event in trace.conditions]
        listed.append((name, trace.model, runs, list(trace.context.parts)))
    write_json(folder / _LISTING, listed)


def read_traces(folder: Path) -> dict[str, Trace]:
    traces = {}
    for index, (name, model, runs, part_names) in enumerate(json.loads((folder / _LISTING).read_bytes())):
        with np.load(folder / f"{index}.npz") as file:
            arrays = dict(file)
        given = under("series", arrays)
        frames = {
            part: pl.read_ipc(io.BytesIO(given.pop(part).tobytes())) for part in ("time", "texts") if part in given
        }
        series = Series(**given, time=frames["time"].to_series())  # type: ignore[arg-type]
        parts = {part: arrays[f"parts:{place}"] for place, part in enumerate(part_names)}
        by_channel: Any = under("context", arrays)
        context = Context(**by_channel, parts=parts, conditions=[Event(**fields) for fields in runs])
        series = dataclasses.replace(series, texts=frames.get("texts"))
        traces[name] = Trace(model, series, Rows(**under("rows", arrays)), context)
    return traces

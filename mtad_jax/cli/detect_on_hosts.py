"""`mtad detect` on many hosts. Each scores its own files, and host 0 writes what one host would have."""

import argparse
import dataclasses
import hashlib
import itertools
import json
from pathlib import Path

from mtad_jax.cli.multi_host import all_shares, finish_share, require_same, team_at, work_folder
from mtad_jax.cli.opening import open_detector
from mtad_jax.cli.results import write_outputs
from mtad_jax.detector import require_state_suits
from mtad_jax.errors import require
from mtad_jax.online.preparing import options_for
from mtad_jax.online.trace import Trace
from mtad_jax.online.trace_files import read_traces, write_traces
from mtad_jax.result import Result
from mtad_jax.support import checkpoints
from mtad_jax.support.files import write_json
from mtad_jax.support.locks import claimed
from mtad_jax.tables import read_table
from mtad_jax.tables.multi_host import entities_in_order, parts_in_order
from mtad_jax.tables.table import Part

_PARTS, _STATE = "parts.json", "state.npz"


def _all_traces(shares: list[Path]) -> tuple[dict[str, Trace], list[list[str]]]:
    """With their rows numbered through all the files, and which entities each host had."""
    parts = [{name: Part(*one) for name, one in json.loads((share / _PARTS).read_bytes()).items()} for share in shares]
    order, ordered = entities_in_order(parts), parts_in_order(parts)
    firsts = dict(zip(ordered, itertools.accumulate((one.rows for one in ordered.values()), initial=0), strict=False))
    traces, by_host = dict[str, Trace](), []
    for share, own_parts in zip(shares, parts, strict=True):
        own, rows_before = read_traces(share), 0
        by_host.append(list(own))
        for source, part in own_parts.items():
            for name in part.entities:
                row = own[name].series.row + firsts[source] - rows_before
                traces[name] = dataclasses.replace(own[name], series=dataclasses.replace(own[name].series, row=row))
            rows_before += part.rows
    return {name: traces[name] for name in order}, by_host


def detect_on_hosts(arguments: argparse.Namespace) -> None:
    data, state = arguments.data, arguments.state
    require(arguments.out, "hosts meet beside the output, so pass --out FILE, in a folder that they all see.")
    require_state_suits(state, arguments.hindsight)
    work = work_folder(arguments.out)
    with team_at(work, data, arguments) as team, claimed(None if team.index else state):
        detector, model = open_detector(arguments), checkpoints.read_manifest(arguments.model)["sha256"]
        require_same(team, "model", {"the model": model})
        require(
            not state or detector.layout_.fleet or detector.fleet_.is_shared,
            "a state follows one series for each model. Fit a fleet.",
        )
        earlier = state if state and state.exists() else None
        stream = detector.stream(earlier) if state else None

        def fill(share: Path) -> None:
            table = read_table(
                data, options_for(detector.fitted(), detector.read_options()), detector.layout_, team.share
            )
            write_traces(share, detector.detect_read(table, arguments.entity, arguments.hindsight, stream).traces)
            write_json(share / _PARTS, table.parts)
            if stream:
                stream.save(share / _STATE)

        finish_share(
            work, team, data, arguments, (model, earlier and hashlib.sha256(earlier.read_bytes()).digest()), fill
        )
        if not (shares := all_shares(work, team)):
            return
        traces, by_host = _all_traces(shares)
        for share, entities in zip(shares, by_host, strict=True) if stream else ():
            stream.restore(share / _STATE, only=entities)  # type: ignore[union-attr]
        write_outputs(arguments, Result(detector.fitted(), traces, True, stream.heard() if stream else None, data.name))
        if stream:
            stream.save(state)

"""`mtad stream`."""

import argparse
import functools
import itertools
import json
import re
import sys
from collections.abc import Callable
from typing import Any

from mtad_jax.cli.opening import open_detector
from mtad_jax.cli.process import show
from mtad_jax.cli.state import StateKeeper
from mtad_jax.detector import Detector
from mtad_jax.errors import InputError, listing, require
from mtad_jax.online.preparing import options_for
from mtad_jax.stream import Stream
from mtad_jax.support.locks import claimed
from mtad_jax.support.outputs import require_safe
from mtad_jax.support.progress import log
from mtad_jax.support.stopping import uninterrupted
from mtad_jax.tables.formats.json_rows import parse_row
from mtad_jax.tables.live_lines import Lines, waiting_lines
from mtad_jax.tables.options import LONGEST_LINE
from mtad_jax.tables.single_rows import RowReader, csv_row


def _json_row(reader: RowReader, line: str) -> dict[str, Any]:
    return reader.with_gaps(parse_row(line))


def _answer(stream: Stream, keeper: StateKeeper, parse: Callable[[str], Any], lines: Lines) -> None:
    with uninterrupted(), keeper.changing():  # so that no row is saved before it is answered
        rows = []
        for number, line in lines:
            try:
                require(len(line) < LONGEST_LINE, f"it is over the limit of {LONGEST_LINE:,} characters")
                rows.append(stream.read(parse(line)))
            except InputError as error:
                log.warning("skipped line %d: %s", number, error)
        for answer in stream.answer(rows):
            show(json.dumps(answer) + "\n")  # a pipe takes a short write whole or not at all


def _answer_all(stream: Stream, keeper: StateKeeper, detector: Detector, arguments: argparse.Namespace) -> None:
    options, layout = options_for(detector.fitted(), detector.read_options()), detector.layout_
    batches, reader = waiting_lines(sys.stdin.buffer, options.encoding), RowReader(layout, options)
    lines = next(batches, [])
    require(lines, "the stream is empty. Send a header line, and then one line of readings at a time.")
    if re.match(r'\s*\{\s*"', lines[0][1]):
        parse = functools.partial(_json_row, reader)
    else:
        header, delimiter, is_row = reader.header(lines[0][1])
        if layout.named and not stream.roles(header)[1] and not arguments.entity:
            detector.fleet_.only_entity()
        parse, lines = functools.partial(csv_row, header, delimiter), lines if is_row else lines[1:]

    silent, unchecked = set[str](), 0
    for batch in filter(None, itertools.chain([lines], batches)):
        _answer(stream, keeper, parse, batch)
        if (unchecked := unchecked + len(batch)) >= len(detector.fleet_.entities):  # keeps the cost per row flat
            silent, before, unchecked = set(stream.silent()), silent, 0
            if silent - before:
                log.warning("silent, while the rest of the fleet goes on: %s", listing(sorted(silent - before)))


def run(arguments: argparse.Namespace) -> None:
    require_safe({"--state": arguments.state}, [sys.stdin], printing=True)
    with claimed(arguments.state) as earlier_state:
        detector = open_detector(arguments)
        stream = detector.stream(earlier_state, arguments.entity)
        with StateKeeper(stream, arguments.state) as keeper:
            _answer_all(stream, keeper, detector, arguments)

"""`mtad stream`."""

import argparse
import functools
import io
import itertools
import json
import re
import sys
from collections.abc import Iterator
from typing import Any

from mtad_jax.cli.opening import open_detector, reading
from mtad_jax.cli.process import show
from mtad_jax.cli.state import StateKeeper
from mtad_jax.detector import Detector
from mtad_jax.errors import InputError, listing, require
from mtad_jax.stream import Stream
from mtad_jax.support.locks import claimed
from mtad_jax.support.outputs import require_safe
from mtad_jax.support.progress import log
from mtad_jax.support.stopping import uninterrupted
from mtad_jax.tables import ReadOptions
from mtad_jax.tables.decoding import marked_encoding
from mtad_jax.tables.json_rows import parse_row
from mtad_jax.tables.options import LONGEST_LINE
from mtad_jax.tables.single_rows import RowReader, csv_row


def _lines(encoding: str | None) -> Iterator[tuple[int, str]]:
    """The numbered lines that aren't blank. Of one over the limit, only the start is kept."""
    raw = sys.stdin.buffer
    encoding = (
        encoding or marked_encoding(raw.peek(4)[:64] if isinstance(raw, io.BufferedReader) else b"") or "utf-8-sig"
    )
    try:
        text = io.TextIOWrapper(raw, encoding, errors="replace")
    except LookupError as error:
        raise InputError(f"unknown encoding {encoding!r}. Use a name such as utf-8 or cp1252.") from error
    for number, line in enumerate(iter(lambda: text.readline(LONGEST_LINE), ""), 1):
        rest = line
        while len(rest) == LONGEST_LINE and not rest.endswith("\n"):
            rest = text.readline(LONGEST_LINE)
        if line.strip():
            yield number, line.rstrip("\n")


def _json_row(reader: RowReader, line: str) -> dict[str, Any]:
    return reader.with_gaps(parse_row(line))


def _answer_all(stream: Stream, keeper: StateKeeper, detector: Detector, arguments: argparse.Namespace) -> None:
    options, layout = ReadOptions(**reading(arguments)), detector.layout_
    lines, reader = _lines(options.encoding), RowReader(layout, options)
    number, first = next(lines, (0, ""))
    require(first, "the stream is empty. Send a header line, and then one line of readings at a time.")
    if re.match(r'\s*\{\s*"', first):
        parse = functools.partial(_json_row, reader)
        lines = itertools.chain([(number, first)], lines)
    else:
        header, delimiter, is_row = reader.header(first)
        if is_row:
            lines = itertools.chain([(number, first)], lines)
        if layout.named and not stream.roles(header)[1] and not arguments.entity:
            detector.fleet_.only_entity()
        parse = functools.partial(csv_row, header, delimiter)

    silent: set[str] = set()
    for number, line in lines:
        if number % len(detector.fleet_.entities) == 0:  # once a round, which keeps the cost per row flat
            silent, before = set(stream.silent()), silent
            if silent - before:
                log.warning("silent, while the rest of the fleet goes on: %s", listing(sorted(silent - before)))
        with uninterrupted():  # so that a row is both answered and saved, or neither
            try:
                require(len(line) < LONGEST_LINE, f"it is over the limit of {LONGEST_LINE:,} characters")
                with keeper.changing():
                    answer = stream.update(parse(line))
            except InputError as error:
                log.warning("skipped line %d: %s", number, error)
            else:
                show(json.dumps(answer) + "\n")


def run(arguments: argparse.Namespace) -> None:
    require_safe({"--state": arguments.state}, [sys.stdin], printing=True)
    with claimed(arguments.state) as earlier_state:
        detector = open_detector(arguments)
        stream = detector.stream(earlier_state, arguments.entity)
        with StateKeeper(stream, arguments.state) as keeper:
            _answer_all(stream, keeper, detector, arguments)

"""Lines from a pipe, as many at a time as have come."""

import codecs
import io
import itertools
from collections.abc import Iterator
from typing import Any

from mtad_jax.errors import InputError
from mtad_jax.tables.options import LONGEST_LINE
from mtad_jax.tables.parsing.decoding import marked_encoding

Lines = list[tuple[int, str]]

_BYTES_AT_ONCE, _LINES_AT_ONCE = 2**18, 512


def _texts(source: Any, encoding: str | None) -> Iterator[str]:
    first = source.read1(_BYTES_AT_ONCE)
    encoding = encoding or marked_encoding(first[:64]) or "utf-8-sig"
    try:
        io.TextIOWrapper(io.BytesIO(), encoding)  # which also refuses codecs that aren't for text
    except LookupError as error:
        raise InputError(f"unknown encoding {encoding!r}. Use a name such as utf-8 or cp1252.") from error
    decoder = io.IncrementalNewlineDecoder(codecs.getincrementaldecoder(encoding)("replace"), translate=True)
    if first:
        yield from map(decoder.decode, itertools.chain([first], iter(lambda: source.read1(_BYTES_AT_ONCE), b"")))
    yield decoder.decode(b"", final=True) + "\n"


def waiting_lines(source: Any, encoding: str | None) -> Iterator[Lines]:
    """The numbered lines of a binary file that aren't blank. It waits only when it has none to give.

    Of a line over the limit, only the start is kept.
    """
    count, unfinished = 0, ""
    for text in _texts(source, encoding):
        *whole, unfinished = (line[:LONGEST_LINE] for line in (unfinished + text).split("\n"))
        lines = [(number, line) for number, line in enumerate(whole, count + 1) if line.strip()]
        count += len(whole)
        yield from (lines[start : start + _LINES_AT_ONCE] for start in range(0, len(lines), _LINES_AT_ONCE))

"""The CSV of dstat and dool: a preamble, a row of groups, a row of names, and times without a year."""

import itertools
import re
from pathlib import Path

from mtad_jax.errors import require
from mtad_jax.tables.formats.delimited import split_line
from mtad_jax.tables.options import ReadOptions
from mtad_jax.tables.sheet import Sheet, text_block

_ROW = re.compile(rb"([A-Z][a-z]{2}-)?\d")


def read_dstat(content: bytes, path: Path, options: ReadOptions) -> Sheet | None:
    if not re.match(rb'\s*"(pcp-)?(dstat|dool) .*CSV output', content[:200], re.IGNORECASE):
        return None
    lines = content.splitlines()
    first = next((number for number, line in enumerate(lines) if _ROW.match(line)), 0)
    require(first > 2, f"{path} is dstat's output, without rows of readings. Let dstat run for longer.")
    groups, names = (split_line(line.decode(), ",") for line in lines[first - 2 : first])
    group, full = "", []
    for heading, name in itertools.zip_longest(groups[: len(names)], names, fillvalue=""):
        group = heading or group
        full.append(f"{group} {name}" if names.count(name) > 1 else name)
    # A file that was appended to repeats its preamble.
    body = b"\n".join(line for line in lines[first:] if _ROW.match(line))
    return Sheet(text_block(body, full, ",", str(path)), str(path), True, ".", "dmy")

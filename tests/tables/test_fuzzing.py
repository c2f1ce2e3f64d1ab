"""Damaged exports are read or refused, and never crash the reader."""

import datetime
import random

import pytest

from mtad_jax import InputError
from tests.tables.exports import SHAPES, TIMES, VALUES, lines, readings


def mangled(content, rng):
    content = bytearray(content)
    for _ in range(rng.choice([1, 1, 2, 5, 30])):
        at, size = (
            rng.randrange(min(len(content), rng.choice([60, 400, 10**6])) + 1),
            rng.choice([0, 1, 1, 3, 20, 10**6]),
        )
        pieces = [
            b"",
            b"\n",
            b",",
            b";",
            b'"',
            b"\t",
            b"{",
            b"]",
            b"#",
            b"1e999",
            b"-",
            b"null",
            b"9" * 30,
            rng.randbytes(3),
        ]
        content[at : at + size] = rng.choice([*pieces, content[rng.randrange(len(content) + 1) :][:40]])
    return bytes(content)


def fuzz_samples():
    on_change = lines(
        ["Time,Tag,Value"],
        (
            f"{time + datetime.timedelta(seconds=n)},{name},{value} kW"
            for n, (_, time, name, value) in enumerate(readings(VALUES[:1, :9]))
        ),
    )
    dstat = lines(
        ['"Dstat 0.7.2 CSV output"', "", '"system","cpu"', '"time","usr"'],
        (f"{time:%d-%m %T},1.5" for time in TIMES[:9]),
    )
    labview = lines(
        ["LabVIEW Measurement", "Delta_X\t0.1", "X_Value\ta\tComment"], (f"{n}\t{n % 3}.5" for n in range(9))
    )
    return [one.encode() for one in (on_change, dstat, labview, *(write(VALUES[:, :21]) for write in SHAPES.values()))]


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("seed", range(2))
def test_any_bytes_give_a_table_or_an_input_error(read, seed):
    rng, tables = random.Random(seed), 0
    for sample in fuzz_samples() * 12:
        try:
            tables += len(read(mangled(sample, rng)).entities) > 0
        except InputError:
            continue
    assert tables > 20

"""The Water Distribution testbed (iTrust), from the user's own copy of release A1 or A2."""

import csv
import itertools
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from mtad_jax.datasets.reading import choose, reading
from mtad_jax.datasets.recording import Recording
from mtad_jax.errors import InputError, listing, require
from mtad_jax.metrics import Labels
from mtad_jax.tables.parsing.numbers import MISSING

_A2, _A1 = ("WADI_14days_new.csv", "WADI_attackdataLABLE.csv"), ("WADI_14days.csv", "WADI_attackdata.csv")
_ATTACKS = "attacks.csv"


def _release(root: Path) -> tuple[Path, Path]:
    for train, test in (_A2, _A1):
        if (root / "WADI" / train).exists() and (root / "WADI" / test).exists():
            return root / "WADI" / train, root / "WADI" / test
    raise InputError(
        f"WADI comes only by agreement with iTrust, so it can't be downloaded. Put {' and '.join(_A2)} (release A2), "
        f"or {' and '.join(_A1)} (release A1), into {root / 'WADI'}."
    )


def entities(root: Path, wanted: Sequence[str] | None) -> list[str]:
    _release(root)
    return choose(["wadi"], wanted)


def _table(path: Path) -> pl.DataFrame:
    """The rows under the header, with `Date` and `Time` as text, and tags without their prefix."""
    with reading(path), path.open(encoding="utf-8-sig", errors="replace") as file:
        top = [next(csv.reader([line]), []) for line in itertools.islice(file, 10)]
        found = [index for index, cells in enumerate(top) if cells and cells[0].strip() == "Row"]
        require(found, f"{path} has no header that starts with Row in its first 10 lines. Use the original file.")
        names = [cell.strip().rpartition("\\")[2] for cell in top[found[0]]]
        schema = {name: pl.String if name in ("Date", "Time") else pl.Float64 for name in names}
        gaps = [spelling for word in MISSING for spelling in {word, word.upper()} if word]  # such as 1.#QNAN
        layout: dict[str, Any] = {"has_header": False, "skip_lines": found[0] + 1, "schema": schema}
        table = pl.read_csv(path, **layout, null_values=gaps, encoding="utf8-lossy", glob=False)
        return table.drop_nulls("Row")


def _attack_rows(test: pl.DataFrame, path: Path) -> np.ndarray:
    require(
        path.exists(),
        f"release A1 has no labels. Write the attack times from iTrust's description into {path}, as a header "
        "start,end and lines like 2017-10-09 19:25:00,2017-10-09 19:50:16.",
    )
    with reading(path):
        attacks = (
            pl.read_csv(path.read_bytes()).select(pl.col("start", "end").str.strip_chars().str.to_datetime()).rows()
        )
    with reading(path.with_name(_A1[1])):
        times = (test["Date"] + " " + test["Time"]).str.to_datetime("%m/%d/%Y %I:%M:%S%.f %p")
    truth = np.zeros(len(test), bool)
    for start, end in attacks:
        truth |= times.is_between(start, end).to_numpy()
    return truth


def load(root: Path, name: str, paper: bool = False) -> Recording:
    """Leaves out the tags that are empty throughout training. Gaps stay NaN, for the pipeline to fill."""
    train_path, test_path = _release(root)
    train, test = _table(train_path), _table(test_path)
    tags = [tag for tag in train.columns[3:] if train[tag].is_finite().any()]
    lacking = [tag for tag in tags if tag not in test.columns]
    require(not lacking, f"{test_path} lacks {listing(lacking)}. Take both files from the same release.")
    if test_path.name == _A2[1]:
        truth = np.asarray(test[test.columns[-1]] == -1)
    else:
        truth = _attack_rows(test, test_path.with_name(_ATTACKS))
    return Recording(train.select(tags).to_numpy(), test.select(tags).to_numpy(), tuple(tags), Labels(truth))

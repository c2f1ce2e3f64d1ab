"""Which SMD machines could have given a paper's table?

    python experiments/smd_evidence.py

A point-adjusted recall is a sum of whole events' lengths over a machine's anomalous rows, so only some values can
occur. The lengths are those of the labels of Su et al., KDD 2019.
"""

import argparse
import csv
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from mtad_jax.cli.process import command
from mtad_jax.runs.markdown import markdown
from mtad_jax.runs.study import publish

LENGTHS = Path(__file__).with_name("reference") / "smd_event_lengths.csv"
# Precision and recall on SMD, from each paper's table 2, leaving out rows of zeros.
TABLES = {
    "GTAD": [
        *((0.9869, 0.8174), (0.8164, 0.7261), (0.9858, 0.8174), (0.7609, 0.9999)),
        *((0.8854, 0.8827), (0.7754, 0.7286), (0.9750, 0.8827), (0.9515, 0.9690)),
    ],
    "DCFF-MTAD": [(0.7713, 0.9999), (0.7713, 0.9989), (0.6518, 0.9999), (0.5991, 0.9974), (0.8416, 0.9999)],
}
_ALL_FOUND = 0.9999  # the usual code adds a little to the divisor, so a full recall is printed so


def reachable(lengths: Sequence[int]) -> np.ndarray:
    """Every sum of a subset of the events."""
    sums = {0}
    for length in lengths:
        sums |= {found + length for found in sums}
    return np.array(sorted(sums))


def prints_as(ratio: np.ndarray, printed: float) -> np.ndarray:
    """To four places, whether rounded or cut off."""
    return (ratio >= printed - 5e-5) & (ratio < printed + 1e-4)


def hits_for(lengths: Sequence[int], recall: float) -> np.ndarray:
    """The counts of true positives that give this recall."""
    sums = reachable(lengths)
    return sums[-1:] if recall == _ALL_FOUND else sums[prints_as(sums / sums[-1], recall)]


def fits_precision(hits: np.ndarray, precision: float) -> bool:
    """Whether some whole number of flagged rows gives it."""
    return bool(any(prints_as(hits / rounded(hits / precision), precision).any() for rounded in (np.floor, np.ceil)))


def read_lengths() -> dict[str, list[int]]:
    with LENGTHS.open(encoding="utf-8") as file:
        return {row["machine"]: list(map(int, row["event_lengths"].split())) for row in csv.DictReader(file)}


def evidence(machines: dict[str, list[int]]) -> list[list[str]]:
    rows = []
    for paper, table in TABLES.items():
        recalls = {recall for _, recall in table if recall != _ALL_FOUND}
        fitting = {name: sum(bool(len(hits_for(own, one))) for one in recalls) for name, own in machines.items()}
        for name in (name for name, count in fitting.items() if count == len(recalls)):
            precisions = sum(fits_precision(hits_for(machines[name], recall), precision) for precision, recall in table)
            others = max(count for count in fitting.values() if count < len(recalls))
            counts = (
                f"{len(recalls)} of {len(recalls)}",
                f"{precisions} of {len(table)}",
                f"{others} of {len(recalls)}",
            )
            rows.append([paper, name, f"{sum(machines[name]):,}", *counts])
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--out", type=Path, default=Path("runs/smd-evidence"))
    headings = [
        "Paper",
        "Machine",
        "Anomalous rows",
        "Recalls that fit",
        "Precisions that fit",
        "Recalls, next machine",
    ]
    publish(parser.parse_args().out / "table.md", markdown(headings, evidence(read_lengths())))


if __name__ == "__main__":
    with command():
        main()

"""The Server Machine Dataset (Su et al., KDD 2019)."""

from collections.abc import Sequence
from pathlib import Path

from mtad_jax.datasets.download import fetch
from mtad_jax.datasets.reading import choose, read_numbers, reading
from mtad_jax.datasets.recording import Recording
from mtad_jax.errors import require
from mtad_jax.metrics import Labels
from mtad_jax.metrics.root_cause import Cause
from mtad_jax.support.progress import log

FOLDER = "ServerMachineDataset"
MACHINES = [f"machine-{group}-{n}" for group, size in ((1, 8), (2, 9), (3, 11)) for n in range(1, size + 1)]
_PARTS = ("train", "test", "test_label", "interpretation_label")


def _file(part: str, machine: str) -> str:
    return f"{FOLDER}/{part}/{machine}.txt"


def entities(root: Path, wanted: Sequence[str] | None) -> list[str]:
    """The machines that are present. They are downloaded only if named, or if none is there."""
    marker = root / FOLDER / ".downloading"
    unfinished = marker.exists()
    present = [name for name in MACHINES if any((root / _file(part, name)).exists() for part in _PARTS[:2])]
    unfinished = unfinished or marker.exists()  # another host may have begun, or finished, meanwhile
    if wanted:
        chosen = choose(MACHINES, wanted)
        fetch(root, [_file(part, name) for name in chosen for part in (_PARTS[:3] if name in present else _PARTS)])
    elif unfinished or not present:
        chosen = MACHINES
        fetch(root, [_file(part, name) for name in chosen for part in _PARTS], marker)
    else:
        chosen = present
    log.info("SMD: using %d of the %d machines", len(chosen), len(MACHINES))
    return chosen


def read_causes(path: Path) -> list[Cause]:
    causes = []
    with reading(path):
        for line in path.read_text(encoding="utf-8").split():
            rows, channels = line.split(":")
            start, stop = rows.split("-")
            causes.append(Cause(int(start), int(stop), tuple(int(channel) - 1 for channel in channels.split(","))))
    return causes


def load(root: Path, machine: str, paper: bool = False) -> Recording:
    paths = [root / _file(part, machine) for part in _PARTS]
    train, test, labels = map(read_numbers, paths[:3])
    widths = f"{paths[1]} has {test.shape[1]} channels, and {paths[0]} has {train.shape[1]}"
    require(train.shape[1] == test.shape[1], f"{widths}. Replace the damaged one.")
    lengths = f"{paths[2]} has {len(labels)} labels, and {paths[1]} has {len(test)} rows"
    require(len(labels) == len(test), f"{lengths}. Replace the damaged one.")
    causes = read_causes(paths[3]) if paths[3].exists() else []
    channels = tuple(f"metric_{number}" for number in range(1, train.shape[1] + 1))
    return Recording(train, test, channels, Labels(labels[:, 0] > 0, causes))

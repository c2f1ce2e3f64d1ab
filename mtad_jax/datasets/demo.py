"""A small synthetic server fleet, which needs no download."""

from collections.abc import Sequence
from pathlib import Path

from mtad_jax.datasets import synthetic
from mtad_jax.datasets.reading import choose
from mtad_jax.datasets.recording import Recording

_SERVERS = ["web-1", "web-2", "api-1", "api-2"]


def entities(root: Path, wanted: Sequence[str] | None) -> list[str]:
    return choose(_SERVERS, wanted)


def load(root: Path, name: str, paper: bool = False) -> Recording:
    index = _SERVERS.index(name)
    return synthetic.everyday_server(seed=index, train_days=10 - index)

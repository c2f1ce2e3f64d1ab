"""What to run."""

import typing
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from mtad_jax.errors import require_known
from mtad_jax.settings import VUS_BUFFER, ProtocolName


@dataclass(frozen=True)
class RunSpec:
    model: str
    dataset: str
    out: Path
    data_dir: Path | None = None
    entities: tuple[str, ...] | None = None
    preset: str = "fast"
    seed: int = 0
    overrides: Mapping[str, Any] = field(default_factory=dict)
    resume: bool = False
    checkpoints: Path | None = None  # None is OUT/checkpoints
    report: bool = True
    vus_buffer: int = VUS_BUFFER
    host_timeout: float = 60.0
    protocol: ProtocolName = "causal"
    departures: Mapping[str, Any] = field(default_factory=dict)  # from the published `Protocol`, by its fields

    def __post_init__(self) -> None:
        require_known("protocol", self.protocol, typing.get_args(ProtocolName))

    @property
    def splits_as_published(self) -> bool:
        """Whether NAB and MBA train on their test series, as their papers do."""
        return self.preset == "paper" or self.protocol == "published"

    def request(self) -> dict[str, Any]:
        """What decides the result, as it is recorded in metrics.json."""
        published = {"protocol": self.protocol, "departures": {name: str(one) for name, one in self.departures.items()}}
        return {
            "model": self.model,
            "dataset": self.dataset,
            "entities": self.entities and list(self.entities),
            "preset": self.preset,
            "seed": self.seed,
            "overrides": {name: str(value) for name, value in self.overrides.items()},
            "vus_buffer": self.vus_buffer,
        } | (published if self.protocol == "published" else {})

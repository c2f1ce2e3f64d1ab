"""What to run."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from mtad_jax.settings import VUS_BUFFER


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

    def request(self) -> dict[str, Any]:
        """What decides the result, as it is recorded in metrics.json."""
        return {
            "model": self.model,
            "dataset": self.dataset,
            "entities": self.entities and list(self.entities),
            "preset": self.preset,
            "seed": self.seed,
            "overrides": {name: str(value) for name, value in self.overrides.items()},
            "vus_buffer": self.vus_buffer,
        }

"""What to run."""

import typing
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from mtad_jax import __version__, datasets
from mtad_jax.errors import require_known
from mtad_jax.models import registry
from mtad_jax.settings import VUS_BUFFER, ProtocolName


def short_name(model_or_dataset: str) -> str:
    """For titles and folders: a user's factory without its file, and a user's folder without its path.

    >>> short_name("ideas/mine.py:blend"), short_name("data/plant/"), short_name("gtad")
    ('blend', 'plant', 'gtad')
    """
    last = Path(model_or_dataset.rpartition(":")[2])
    return last.resolve().name if model_or_dataset and last.name in ("", "..") else last.name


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
    callback: Callable[..., Any] | None = None  # gets each LoggedStep
    log_every: int | None = None  # steps
    reading: Mapping[str, Any] = field(default_factory=dict)  # ReadOptions, for a user's folder

    def __post_init__(self) -> None:
        require_known("protocol", self.protocol, typing.get_args(ProtocolName))

    @property
    def splits_as_published(self) -> bool:
        """Whether NAB and MBA train on their test series, as their papers do."""
        return self.preset == "paper" or self.protocol == "published"

    @property
    def title(self) -> str:
        return f"{short_name(self.model)} on {short_name(self.dataset)}"

    def source(self) -> datasets.Source:
        return datasets.source(self.dataset, self.reading)

    def fingerprints(self) -> dict[str, str]:
        """Of the user's own code and files, which may change between two runs of one command."""
        from mtad_jax.models.own_code import fingerprint

        code = registry.is_own(self.model) and fingerprint(self.model)
        files = self.dataset and self.source().fingerprint
        return {name: found for name, found in (("code", code), ("files", files)) if found}

    def checkpoint_folder(self, name: str) -> Path:
        """Edited code starts afresh. Changed rows or settings are noticed by the checkpoints themselves."""
        return (self.checkpoints or self.out / "checkpoints") / name / self.fingerprints().get("code", "")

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
            "version": __version__,
            **self.fingerprints(),
        } | (published if self.protocol == "published" else {})

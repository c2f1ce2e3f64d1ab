"""A model's factory with its presets."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from mtad_jax.models.contract import Model
from mtad_jax.settings import AS_IN_FORMAT_1

Overrides = Mapping[str, Any]

# What every `paper` preset starts from: whole epochs, plain Adam, and the paper's own score on training rows.
PAPER_PROTOCOL: Overrides = {
    **AS_IN_FORMAT_1,
    "data.drop_absurd": False,
    "training.steps": None,
    "training.batch_size": 256,
    "training.learning_rate": 1e-3,
    "training.schedule": "constant",
    "training.clip_norm": None,
    "scoring.method": "paper",
    "scoring.reference": "training",
}


@dataclass(frozen=True)
class Recipe:
    """Presets are overrides of `Settings`, by dotted name."""

    config: Callable[..., Any]
    factory: Callable[..., Model]
    fast: Overrides = field(default_factory=dict)
    paper: Overrides | None = None  # None: there is no paper, and both presets are the same
    paper_by_dataset: Mapping[str, Overrides] = field(default_factory=dict)
    ablations: Mapping[str, Overrides] = field(default_factory=dict)
    earlier: Overrides = field(default_factory=dict)  # what the `fast` preset adds under the earlier steps

    def overrides(self, preset: str, dataset: str | None = None) -> Overrides:
        if preset == "fast" or self.paper is None:
            return self.fast
        return {**PAPER_PROTOCOL, **self.paper, **self.paper_by_dataset.get(dataset or "", {})}

"""TranAD: Tuli, Casale and Jennings, VLDB 2022. Its network is mTranAD's without the latent."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from mtad_jax.errors import require
from mtad_jax.models.contract import Config, Model, Outputs
from mtad_jax.models.papers.mtranad import mtranad
from mtad_jax.models.recipe import Recipe
from mtad_jax.settings import require_positive


@dataclass(frozen=True)
class TranADConfig(Config):
    window: int = 10
    feed_forward: int = 64
    dropout: float = 0.1
    rounds: int = 5  # the paper's epochs: training moves from rebuilding to the game in this many stages
    epsilon: float = 1.05

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive(self, "rounds")
        require(self.epsilon >= 1, f"epsilon must be at least 1, not {self.epsilon}.")


def tranad(channels: int, **fields: Any) -> Model:
    """A Transformer with two decoders, whose second phase is told the first one's errors. See `TranADConfig`.

    In round n, with `w = epsilon ** -n`, decoder 1 and the encoder lower `w |O1 - W| + (1 - w) |O2' - W|`, and
    decoder 2 lowers `w |O2 - W| - (1 - w) |O2' - W|`. The score is the mean of O1's and O2''s squared errors on the
    last row. docs/baselines.md has the departures.

    >>> float(tranad(channels=38, epsilon=2).weights(jnp.array(0.3))["adversarial"])
    0.75
    """
    config = TranADConfig(channels, **fields)
    sizes = {name: value for name, value in vars(config).items() if name not in ("rounds", "epsilon")}

    def weights(progress: Array) -> Outputs:
        plain = config.epsilon ** -(1 + jnp.floor(progress * config.rounds))
        return {"reconstruction": plain, "second_reconstruction": plain, "adversarial": 1 - plain}

    return mtranad(**sizes, variational=False, epsilon=1.0)._replace(config=config, weights=weights)


RECIPE = Recipe(
    TranADConfig,
    tranad,
    fast={"model.feed_forward": 16, "model.dropout": 0.0},
    paper={
        "training.epochs": 5,
        "training.batch_size": 128,
        "training.learning_rate": 1e-2,
        "training.schedule": "stepped",
        "scoring.lead_in": "repeat",
        "threshold.name": "pot",
    },
)

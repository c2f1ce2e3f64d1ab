"""An entity wasn't in training. Its rows get no score, and no other condition."""

from mtad_jax.pipeline.conditions.interface import Occurrence
from mtad_jax.settings import Settings


def make_step(settings: Settings) -> None:
    """Such an entity has no pipeline, so detection marks its rows itself."""


def describe(found: Occurrence | None = None) -> str:
    return "this entity wasn't in training, so its rows have no score."

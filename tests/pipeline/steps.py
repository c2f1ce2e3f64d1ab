"""One step alone, for one entity."""

import numpy as np

from mtad_jax.models import Config
from mtad_jax.pipeline.chain import Pipeline
from mtad_jax.pipeline.step import Block
from mtad_jax.settings import Settings


def settings_with(overrides=None, channels=3, window=50):
    return Settings("", Config(channels, window)).override(overrides or {})


def readings_block(values, seconds=None, texts=None, position=0):
    seconds = np.full(len(values), np.nan) if seconds is None else seconds
    texts = np.empty((len(values), 0)) if texts is None else texts
    parts = (values, np.isfinite(values), seconds, texts, np.ones(len(values), bool))
    return Block(np.array([position]), *(part[:, None] for part in parts))


def run(steps, learnt, block):
    """From the first row, with each entity's `learnt` parameters."""
    pipeline, params = Pipeline(steps).fitted(learnt)
    return pipeline.step(params, pipeline.init(params), block)[1]

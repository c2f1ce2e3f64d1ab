"""What a tuning judges a row by: the score's recent course, and how far and how roughly the channels have moved.

All of it is causal and in spreads, so what one entity's labels teach holds for the others.
"""

from typing import NamedTuple

import numpy as np

from mtad_jax.pipeline.controls.departure import departure
from mtad_jax.pipeline.filters import clipped, earlier, ewma
from mtad_jax.pipeline.step import Block, Step
from mtad_jax.settings import Settings
from mtad_jax.support.trees import Arrays

_SCORE_SPANS, _QUICK, _SLOW, _BASELINE = (4, 16, 64, 256, 1024), 4, 32, 512  # rows
_WIDEST_RATIO, _KNEE = 2.0, 2.0  # of the score's logarithm; and spreads, beyond which a size counts by its logarithm
_FOR_EACH_CHANNEL = 6


class Features(NamedTuple):
    """Names for parts of a (..., feature) array. Those of the whole entity come first, and then each channel's."""

    values: np.ndarray
    channels: int

    @property
    def pooled_count(self) -> int:
        return self.values.shape[-1] - _FOR_EACH_CHANNEL * self.channels

    @property
    def log_ratio(self) -> np.ndarray:
        """Of the untuned score to its threshold."""
        return self.values[..., 0]

    @property
    def farthest(self) -> np.ndarray:
        """The spreads by which the farthest channel is from its expected value."""
        return _KNEE * np.sinh(self.values[..., 1])

    @property
    def signature(self) -> np.ndarray:
        """Which channels an alert blames, and which way they went, as a unit vector."""
        return self.values[..., -self.channels :]


def _pooled(sizes: np.ndarray) -> list[np.ndarray]:
    return [np.abs(sizes).max(-1), np.sqrt(np.vecdot(sizes, sizes) / sizes.shape[-1])]


def make_step(settings: Settings) -> Step:
    """`params["tuned_at"]` turns the threshold into what it was at the sensitivity of the tuning."""
    targets = slice(None) if settings.model.targets is None else list(settings.model.targets)

    def init(params: Arrays) -> Arrays:
        zero = np.zeros((len(params["member"]), settings.model.outputs), np.float32)
        of_score = np.stack([params["usual_ratio"], np.zeros(len(zero))], -1).astype(np.float32)
        by_channel = dict.fromkeys(("quick", "slow", "baseline", "quick_jump", "slow_jump"), zero)
        return by_channel | {"last": zero + np.nan} | {f"score_{span}": of_score for span in _SCORE_SPANS}

    def step(params: Arrays, state: Arrays, block: Block) -> tuple[Arrays, Block]:
        state = dict(state)

        def running(name: str, values: np.ndarray, span: float) -> np.ndarray:
            state[name] = (means := ewma(values, span, state[name], np.float32))[-1].copy()
            return means

        threshold, score = np.maximum(block.threshold * params["tuned_at"], 1e-30), block.score
        ratio = clipped(np.log(np.maximum(score / threshold, 1e-30)), _WIDEST_RATIO).astype(np.float32)
        course = [running(f"score_{span}", np.stack([ratio, ratio > 0], -1), span) for span in _SCORE_SPANS]
        parts = [np.arcsinh(clipped(block.parts[name] / threshold, 10)) for name in sorted(block.parts)]

        counts = (np.isfinite(block.readings) * (block.weight if block.weight.size else np.float32(1)))[..., targets]
        away, spreads = (part[..., targets].astype(np.float32) for part in departure(params, block))
        steps, state["last"] = np.nan_to_num(np.abs(away - earlier(away, state["last"]))), away[-1].copy()
        if block.resumes.size:
            steps *= ~block.resumes[..., None]
        level, jump = (np.arcsinh(size / _KNEE) * counts for size in (spreads, steps / params["step"][:, targets]))
        quick, slow = running("quick", level, _QUICK), running("slow", level, _SLOW)
        change = quick - running("baseline", level, _BASELINE)
        change *= np.abs(quick) > np.abs(change) / 2  # a return to normal is no change
        rough = running("quick_jump", jump, _QUICK), running("slow_jump", jump, _SLOW)
        share = block.contribution / np.maximum(score, 1e-30).astype(np.float32)[..., None]
        signature = np.copysign(np.sqrt(np.maximum(share, 0)), spreads) * np.exp(4 * np.minimum(ratio, 0))[..., None]

        sizes = [size for part in (level, quick, slow, change, jump, *rough) for size in _pooled(part)]
        pooled = np.stack([ratio, *sizes, np.maximum(ratio, 0), *parts], -1)
        sides = [np.maximum(sign * part, 0) for part in ((level + quick) / 2, change) for sign in (1, -1)]
        features = np.concatenate([pooled, *course, *sides, (rough[0] + rough[1]) / 2, signature], -1, dtype=np.float32)
        return state, block.replace(features=features)

    return Step(step, init=init)

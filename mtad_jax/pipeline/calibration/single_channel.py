"""Evidence from one channel alone, which pooling would dilute. It is as strong among a thousand as among three.

A level or a relation has a limit for single rows, and one for its running mean. Each lies well beyond what any
channel reached in the held-out rows, and the score is at least 1 there.
"""

import numpy as np

from mtad_jax.pipeline import robust
from mtad_jax.pipeline.filters import ewma
from mtad_jax.pipeline.step import Block, Step
from mtad_jax.settings import Settings
from mtad_jax.support.trees import Arrays


def _watched(block: Block) -> np.ndarray:
    return block.residual[:, :, [view.signed and view.floor is not None for view in block.views]]


def make_step(settings: Settings) -> Step:
    auto = settings.auto

    def limit_of(sizes: np.ndarray, rare: float) -> np.ndarray:
        usual, high = robust.quantiles(sizes.max(-1), 0.5, 1 - rare)
        limits = usual + auto.limit * (high - usual + auto.least_reach)
        limits[:, 1:] *= auto.relation_limit
        return limits[..., None]

    def fit(block: Block) -> tuple[Arrays, Block]:
        standard = _watched(block)
        means = ewma(standard.clip(-auto.wild, auto.wild), auto.slow_span, np.zeros(standard.shape[1:]))
        _, scale, held_out = robust.standardised(means.astype(np.float32), auto.tail, auto.floor * auto.wild)
        mean_limit = scale * limit_of(np.abs(held_out), 2 * auto.tail) * robust.uncertainty(len(means), auto.slow_span)
        row_limit = limit_of(np.abs(standard), 0.0)
        return {"mean_limit": mean_limit.astype(np.float32), "row_limit": row_limit.astype(np.float32)}, block

    def init(params: Arrays) -> Arrays:
        return dict.fromkeys(("slow", "quick"), np.zeros(params["mean_limit"].shape))

    def step(params: Arrays, state: Arrays, block: Block) -> tuple[Arrays, Block]:
        tame = (standard := _watched(block)).clip(-auto.wild, auto.wild)
        slow, quick = ewma(tame, auto.slow_span, state["slow"]), ewma(tame, auto.quick_span, state["quick"])
        state, sizes = {"slow": slow[-1], "quick": quick[-1]}, np.abs(standard)
        lasting = np.minimum(np.abs(slow, dtype=np.float32), np.abs(quick, dtype=np.float32) * ((1 + auto.release) / 2))
        # Clipping hides how large a lasting fault is, and the row itself says that.
        lasting *= np.maximum(sizes / auto.wild, 1)
        ratios = np.maximum(lasting / params["mean_limit"], sizes / params["row_limit"]).max(2)
        worst = ratios.max(-1)
        level = np.where(worst < 1, worst**4, 1 + np.log(np.maximum(worst, 1)) * auto.growth)
        lift, blame = np.maximum(level - block.score, 0), np.square(np.square(np.minimum(ratios, 1e3))) + 1e-12
        contribution = block.contribution + blame * (lift / blame.sum(-1)).astype(np.float32)[..., None]
        return state, block._replace(contribution=contribution, parts=block.parts | {"limits": lift})

    return Step(step, init=init, fit_transform=fit)

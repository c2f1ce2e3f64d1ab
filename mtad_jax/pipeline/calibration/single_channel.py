"""Evidence from one channel alone, which pooling would dilute. It is as strong among a thousand as among three.

A level or a relation has a limit for single rows and one for its running mean, and a relation has one for its noise.
Each lies beyond what any channel reached in the held-out rows, and the score is at least 1 there.
"""

import numpy as np

from mtad_jax.pipeline import robust
from mtad_jax.pipeline.calibration.creep import comparisons
from mtad_jax.pipeline.filters import clipped, earlier, ewma, kept_share
from mtad_jax.pipeline.step import Block, Step
from mtad_jax.settings import Settings
from mtad_jax.support.constants import Constants
from mtad_jax.support.decay import decayed_peaks
from mtad_jax.support.trees import Arrays

LIMITS = "limits"
_NOISE_SPANS = 3  # slow spans, since a change in noise takes more rows to show than a change in the mean
_SIZE_DEVIATION = (1 - 2 / np.pi) ** 0.5  # of the absolute value of standard normal noise

# The functions that take a `state` update it.


def _running(state: Arrays, name: str, values: np.ndarray, span: float) -> np.ndarray:
    means = ewma(values, span, state[name], np.float32)
    state[name] = means[-1]
    return means


def _cut_down(state: Arrays, name: str, means: np.ndarray, span: float, most: np.ndarray) -> np.ndarray:
    """Running means that go on from `most` wherever they were above it, so that chance can't bring an alert back."""
    forgotten = decayed_peaks(means - most, kept_share(span), state[name])
    state[name] = forgotten[-1]
    return means - forgotten


def _means(auto: Constants, state: Arrays, block: Block, limit: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """The slow mean, and as much of its size as the quick one bears out."""
    tame = clipped(block.lasting, auto.wild)
    slow, quick = _running(state, "slow", tame, auto.slow_span), _running(state, "quick", tame, auto.quick_span)
    size, borne_out = np.abs(slow), np.abs(quick) * ((1 + auto.release) / 2)
    if limit is not None:
        most = np.maximum(borne_out, limit)
        if (is_back := block.calm == 1).any():
            # From far away. It keeps nothing if this row is usual, and all if the fault only hovers about `far`.
            most = np.where(is_back[:, :, None], np.square(np.maximum(np.abs(tame) - 1, 0)), most)
        size = _cut_down(state, "forgotten", size, auto.slow_span, most)
    return slow, np.minimum(size, borne_out)


def _jitter(auto: Constants, state: Arrays, block: Block, is_shaken: np.ndarray | None = None) -> np.ndarray:
    """Each relation's distance from its own quick mean, which no drift moves.

    Without relations, the levels stand in. The mean lags while an excursion shakes the relations, so the last
    row or 0 then takes its place if it is nearer.
    """
    tame, before = clipped(comparisons(block)[:, :, -1], auto.wild), state["centre"]
    jitter = np.abs(tame - earlier(_running(state, "centre", tame, auto.quick_span), before))
    if is_shaken is not None and is_shaken.any():
        nearest = np.minimum(np.abs(tame - earlier(tame, state["last"])), np.abs(tame))
        jitter = np.where(is_shaken, np.minimum(jitter, nearest), jitter)
    state["last"] = tame[-1]
    return jitter


def _noise(
    auto: Constants, state: Arrays, excess: np.ndarray, limit: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """The long mean of the jitter's `excess` over its usual size, and as much of it as a short mean bears out."""
    size = slow = _running(state, "slow_noise", excess, span := _NOISE_SPANS * auto.slow_span)
    borne_out = (1 + auto.release) * _running(state, "quick_noise", excess, max(auto.slow_span / 4, 1))
    if limit is not None:
        size = _cut_down(state, "forgotten_noise", slow, span, np.maximum(borne_out, limit))
    return slow, np.minimum(size, borne_out)


def make_step(settings: Settings) -> Step:
    auto = settings.auto

    def limit_of(sizes: np.ndarray) -> np.ndarray:
        """Machines whose worst rows lay far beyond their 99th percentile will have worse ones."""
        high, worst = robust.quantiles(np.maximum(sizes.max(-1), 0), 1 - 2 * auto.tail, 1)
        return (high + auto.limit * (worst - high) + auto.least_reach)[..., None]

    def limit_of_mean(means: np.ndarray, sizes: np.ndarray, floor: float) -> np.ndarray:
        """`sizes` are judged in spreads of the `means` in the other folds."""
        scale, by_fold = robust.spreads_in_turn(means, auto.tail, floor)
        return scale * limit_of(sizes / by_fold) * robust.uncertainty(len(means), auto.slow_span)

    def jitter_size(jitter: np.ndarray, unit: np.ndarray) -> np.ndarray:
        return np.minimum(jitter / unit, auto.far)

    def init(params: Arrays) -> Arrays:
        by_view, by_target = (np.zeros(params[name].shape, np.float32) for name in ("mean_limit", "noise_limit"))
        return (
            dict.fromkeys(("slow", "quick", "forgotten"), by_view)
            | dict.fromkeys(("slow_noise", "quick_noise", "forgotten_noise"), by_target)
            | dict.fromkeys(("centre", "last"), params["last_centre"])
        )

    def fit_noise(state: Arrays, block: Block) -> Arrays:
        jitter, known = _jitter(auto, state, block), block.known[-len(block.lasting) :]
        unit = robust.spread(measured := np.where(known, jitter, np.nan), auto.tail) + auto.least_spread
        usual = robust.mean(jitter_size(measured, unit))
        means = _noise(auto, state, (jitter_size(jitter, unit) - usual) * known, None)
        # A short training holds too few long means to show their spread, which is at least that of normal noise.
        by_chance = _SIZE_DEVIATION * np.sqrt(1 / (_NOISE_SPANS * auto.slow_span) + 1 / len(jitter))
        limit = np.maximum(limit_of_mean(*means, auto.least_spread / _NOISE_SPANS), auto.far * by_chance)
        limit[block.known.any(0).sum(-1) < 2] = np.inf  # pooling doesn't dilute a lone channel's noise
        return {"jitter_unit": unit, "usual_jitter": usual, "noise_limit": limit, "last_centre": state["centre"]}

    def fit(block: Block) -> tuple[Arrays, Block]:
        zero, sizes = np.zeros_like(block.lasting[0]), np.abs(block.lasting)
        state = init({"mean_limit": zero, "noise_limit": zero[:, 0], "last_centre": zero[:, 0]})
        slow, lasting = _means(auto, state, block, None)
        lasting *= np.maximum(sizes / auto.wild, 1) * block.steadiness
        wider = np.where(np.arange(zero.shape[1]) > 0, auto.relation_limit, 1)[:, None] / block.steadiness[0]
        wider[:, 0] *= robust.uncertainty(len(sizes), robust.memory(block.residual[:, :, 0], auto.tail))
        params = fit_noise(state, block) | {
            "mean_limit": wider * limit_of_mean(slow, lasting, 2 * auto.least_spread),
            "row_limit": wider * auto.row_limit * limit_of(sizes * block.steadiness),
        }
        return {name: array.astype(np.float32) for name, array in params.items()}, block

    def step(params: Arrays, state: Arrays, block: Block) -> tuple[Arrays, Block]:
        state, sizes = dict(state), np.abs(block.lasting)
        # Clipping hides how large a lasting fault is, and the row itself says that.
        lasting = _means(auto, state, block, params["mean_limit"])[1] * np.maximum(sizes / auto.wild, 1)
        ratios = np.maximum(lasting / params["mean_limit"], sizes / params["row_limit"]).max(2)
        jitter = _jitter(auto, state, block, block.calm.min(-1, keepdims=True) <= 2 * auto.quick_span)
        excess = (jitter_size(jitter, params["jitter_unit"]) - params["usual_jitter"]) * block.known
        noise = _noise(auto, state, excess, params["noise_limit"])[1]
        worst = (ratios := np.maximum(ratios, noise / params["noise_limit"])).max(-1)
        level = np.where(worst < 1, np.minimum(worst, 1) ** 4, 1 + np.log(np.maximum(worst, 1)) * auto.growth)
        lift, blame = np.maximum(level - block.score, 0), np.square(np.square(np.minimum(ratios, 1e3))) + 1e-12
        contribution = block.contribution + blame * (lift / blame.sum(-1)).astype(np.float32)[..., None]
        return state, block.replace(contribution=contribution, parts=block.parts | {LIMITS: lift})

    return Step(step, init=init, fit_transform=fit)

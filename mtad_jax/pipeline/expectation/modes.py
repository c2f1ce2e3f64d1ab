"""A machine that runs and stops. Its mode is read from the channels that have two levels, and not from the clock.

Each channel is regressed on the mode and on running means of it, which stand for warming up and cooling down.
"""

import numpy as np

from mtad_jax.pipeline import robust
from mtad_jax.pipeline.filters import ewma, forward_filled, run_lengths
from mtad_jax.support.clocks import DAY, HOUR
from mtad_jax.support.constants import Constants
from mtad_jax.support.spans import runs
from mtad_jax.support.trees import Arrays

_SPANS = 2.0 ** np.arange(1, 9)
_HOURS, _CHANCE = 24, 1e-3


def absent(channels: int) -> Arrays:
    """The parameters of an entity without modes."""
    sizes = {"weights": (2 + len(_SPANS), channels), "ramp": (), "means": len(_SPANS), "mode": ()}
    fixed = {"levels": np.full((2, channels), np.nan), "never": np.zeros((_HOURS, 2), bool)}
    return {name: np.zeros(size) for name, size in sizes.items()} | fixed


def _progress(values: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """From 0 for stopped to 1 for running, by the median of the channels that tell. One faulty channel is outvoted."""
    stopped, running = np.moveaxis(levels, -2, 0)
    return robust.median(np.moveaxis(np.clip((values - stopped) / (running - stopped), 0, 1), -1, 0))


def _is_between(progress: np.ndarray) -> np.ndarray:
    return np.abs(progress - 0.5) < 0.4


def _find_levels(values: np.ndarray, auto: Constants) -> np.ndarray | None:
    """Each channel's reading when stopped and when running, or NaN if it doesn't tell the mode."""
    low, high = robust.quantiles(picked := robust.sample(values), auto.floor, 1 - auto.floor)
    with np.errstate(invalid="ignore", divide="ignore"):
        has_gap = (np.abs((picked - low) / (high - low) - 0.5) < 0.25).mean(0) < auto.unexplained
    if len(channels := np.flatnonzero(has_gap & (high > low))) < 2:
        return None
    columns = values[:, channels]
    is_high = forward_filled(columns > (low + high)[channels] / 2, ~np.isnan(columns), np.zeros(len(channels), bool))
    switches, signs = (is_high[1:] != is_high[:-1]).sum(0), robust.sample(is_high) * 2.0 - 1
    recurs = (switches >= 2 * auto.least_cycles) & (switches * auto.slow_span < len(values))
    signs = (signs - signs.mean(0)) / (signs.std(0) + 1e-9) * recurs
    agrees = np.abs(signs.T @ signs) / len(signs) > 1 - 2 * auto.unexplained
    if (telling := agrees[leader := agrees.sum(1).argmax()]).sum() < 2:
        return None
    levels = np.full((2, values.shape[1]), np.nan)
    for mode in (0, 1):
        levels[mode, channels[telling]] = robust.median(columns[is_high[:, leader] == mode][:, telling])
    return levels


def _hours(clock: np.ndarray) -> np.ndarray:
    return (np.nan_to_num(clock) % DAY // HOUR).astype(int)


def _never(mode: np.ndarray, clock: np.ndarray) -> np.ndarray:
    """By hour: the modes that no day had within an hour of it, though chance would have brought them there."""
    if np.isnan(clock[0]):
        return np.zeros((_HOURS, 2), bool)
    days, day = np.unique(clock // DAY, return_inverse=True)
    seen = np.zeros((len(days), _HOURS, 2), bool)
    for shift in (-1, 0, 1):
        seen[day, (_hours(clock) + shift) % _HOURS, mode] = True
    watched = seen.any(2).sum(0)
    return ~seen.any(0) & ((1 - seen.sum((0, 1)) / watched.sum()) ** watched[:, None] < _CHANCE)


def init(params: Arrays) -> Arrays:
    return {"means": params["means"], "mode": params["mode"], "between": np.zeros(len(params["ramp"]), np.int32)}


def features(
    params: Arrays, state: Arrays, values: np.ndarray, clock: np.ndarray, afresh: np.ndarray
) -> tuple[Arrays, np.ndarray]:
    """The next state, and (time, entity, feature): 1, the mode and its means. Entities `afresh` start settled."""
    progress = _progress(values, params["levels"])
    between = run_lengths(_is_between(progress), state["between"])
    mode = np.where((between > 0) & (between <= params["ramp"]), progress, progress.round())
    mode = forward_filled(mode, ~np.isnan(mode), state["mode"])
    # A stop at a time when it never stops is expected to be a run, so its readings are far out.
    is_unheard_of = params["never"][np.arange(mode.shape[1]), _hours(clock), mode.round().astype(int)]
    mode = np.where(is_unheard_of & ~np.isnan(clock), 1 - mode.round(), mode)
    before = np.where(afresh[:, None], mode[0][:, None], state["means"])
    means = np.stack([ewma(mode, span, before[:, index]) for index, span in enumerate(_SPANS)], -1)
    state = {"means": means[-1], "mode": mode[-1], "between": between[-1]}
    return state, np.concatenate([np.ones((*mode.shape, 1)), mode[..., None], means], -1)


def _regression(given: np.ndarray, values: np.ndarray) -> np.ndarray:
    gram = given.T @ given
    return np.linalg.solve(gram + 1e-7 * np.trace(gram) * np.eye(len(gram)), given.T @ values)


def fit_modes(values: np.ndarray, clock: np.ndarray, auto: Constants) -> tuple[Arrays, np.ndarray] | None:
    """The parameters and the rows' features, if the entity has modes. A channel follows them if that pays."""
    if (levels := _find_levels(values, auto)) is None:
        return None
    ramps = np.diff(runs(_is_between(_progress(values, levels))))
    learnt = absent(values.shape[1]) | {"levels": levels, "ramp": np.array(2.0 * np.median(ramps) if len(ramps) else 1)}
    params = {name: array[None] for name, array in learnt.items()}
    state, found = features(params, init(params), values[:, None], clock[:, None], np.ones(1, bool))
    given, centred = found[:, 0], values - robust.mean(values)
    for mode in (0, 1):  # a gap stands for its mode's mean
        rows = given[:, 1].round() == mode
        centred[rows] = np.where(np.isnan(centred[rows]), robust.mean(centred[rows]), centred[rows])
    error = np.zeros(values.shape[1])
    for fold in robust.folds(len(values)):
        weights = _regression(np.delete(given, fold, 0), np.delete(centred, fold, 0))
        error += np.square(centred[fold] - given[fold] @ weights).sum(0)
    follows = error < auto.gain * np.square(centred).sum(0)
    # One pump of a plant has no modes of the whole. Taking them out of a few channels would hide how all are related.
    if follows.sum() < auto.least_ratio * np.count_nonzero(robust.core_deviation(values)):
        return None
    weights = _regression(given, centred) * follows
    never = _never(given[:, 1].round().astype(int), clock)
    return learnt | {"weights": weights, "never": never, "means": state["means"][0], "mode": state["mode"][0]}, given

"""The step from readings to a model's rows: counters as rates, without seasons, with gaps filled, and scaled."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mtad_jax.legacy.preprocessing import phase
from mtad_jax.legacy.preprocessing.seasons import NO_SEASON, fit_season, nearby
from mtad_jax.legacy.preprocessing.trimming import find_faults
from mtad_jax.pipeline.preprocessing import counters
from mtad_jax.pipeline.preprocessing.filling import fill_gaps, fill_with_constant
from mtad_jax.pipeline.preprocessing.learnt import LEAST_WINDOWS, Preprocessing, Season, window_ends
from mtad_jax.pipeline.preprocessing.scaling import Scaler, absurd_readings, known_quantiles
from mtad_jax.pipeline.stacking import ragged, side_by_side, stack
from mtad_jax.pipeline.step import Block, Step
from mtad_jax.settings import DataConfig, Settings
from mtad_jax.support.clocks import median_step
from mtad_jax.support.trees import Arrays, to_arrays, under

_USUAL = [0.005, 0.995]
_LEAST_SPAN = 0.2  # of the range with the season in it, so that a near-perfect pattern isn't held to perfection


def _learn(
    values: np.ndarray, seconds: np.ndarray, usable: np.ndarray, config: DataConfig, window: int
) -> tuple[Arrays, Arrays]:
    """One entity's parameters, and its fields of the block."""
    interval = np.array(median_step(seconds))
    if config.drop_absurd:
        values = np.where(absurd_readings(values), np.nan, values)
    found = counters.find_counters(values) if config.counters else np.empty(0, int)
    clock = counters.in_rows(np.arange(len(values)), seconds, interval)[:, None]
    values = counters.as_rates(found[None], counters.init(found[None]), values[:, None], clock)[1][:, 0]
    values = np.where(usable[:, None], fill_with_constant(values, config), np.nan)
    season, explained = None, np.zeros(1)
    if config.seasons:
        season, explained = fit_season(values, None if np.isnan(interval) else seconds, float(interval))
    plain, mean = values - explained, np.nansum(values, 0) / np.maximum(np.isfinite(values).sum(0), 1)

    set_aside, kept = find_faults(plain, window) if config.trim else np.empty((0, 3), int), usable.copy()
    for start, stop, _ in set_aside:
        kept[start:stop] = False
    if len(window_ends(kept, window)) < LEAST_WINDOWS:
        set_aside, kept = set_aside[:0], usable
    plain[~kept] = np.nan
    scaler = Scaler.fit(plain)
    if season:
        swing = np.maximum(_LEAST_SPAN * np.ptp(season.profile, axis=0) - scaler.span[season.channels], 0)
        scaler.low[season.channels] -= swing / 2
        scaler.span[season.channels] += swing
    usual, when = known_quantiles(plain, _USUAL), seconds[set_aside[:, :2] - [0, 1]]
    learnt = Preprocessing(interval, np.array(seconds[-1]), found, season, mean, usual, set_aside, when)
    rows = {"readings": values, "season": np.broadcast_to(explained, values.shape), "usable": kept}
    return to_arrays(learnt) | scaler._asdict(), rows | {
        "scaled": scaler.scale(fill_gaps(plain, config, scaler.median))
    }


def _stack(entities: Sequence[Arrays]) -> Arrays:
    def needed(arrays: Arrays) -> Arrays:
        season = Season(**under("season", arrays)) if "season:profile" in arrays else NO_SEASON
        sizes = dict(zip(("count", "width"), map(np.array, season.profile.shape), strict=True))
        names = ("interval", "last_second", "counters", "mean", *Scaler._fields)
        return {name: arrays[name] for name in names} | season._asdict() | sizes | {"shifts": np.array(nearby(season))}

    params = stack([*map(needed, entities)], unpadded=["profile", "weekly"])
    # Profiles differ too much in size to pad, so all the entities share one array that has them end to end.
    cells, profiles = params["count"] * params["width"], np.concatenate([*params.pop("profile")], axis=None)
    return params | {"profiles": ragged([profiles] * len(cells)), "first_cell": np.cumsum(cells) - cells}


def make_step(settings: Settings) -> Step:
    config = settings.data

    def fit(block: Block) -> tuple[Arrays, Block]:
        values = np.where(block.mask & block.usable[..., None], block.values, np.nan).swapaxes(0, 1)
        by_entity = zip(values, block.seconds.T, block.usable.T, strict=True)
        learnt, rows = zip(*(_learn(*entity, config, settings.model.window) for entity in by_entity), strict=True)
        fields: Any = {name: side_by_side([entity[name] for entity in rows]) for name in rows[0]}
        return stack(learnt, unpadded=None), block.replace(deviation=fields["scaled"] - 0.5, **fields)

    def init(params: Arrays) -> Arrays:
        return counters.init(params["counters"]) | phase.init(len(params["low"])) | {"last_reading": params["median"]}

    def step(params: Arrays, state: Arrays, block: Block) -> tuple[Arrays, Block]:
        values = block.values if block.mask.all() else np.where(block.mask, block.values, np.nan)
        rows = block.row_numbers
        clock = counters.in_rows(rows, block.seconds, params["interval"])
        of_counters, readings = counters.as_rates(params["counters"], state, values, clock, None, block.resumes)
        readings = fill_with_constant(readings, config)
        of_phase, season = phase.seasonal_part(params, state, readings, rows, block.seconds)
        plain = fill_gaps(readings - season if of_phase else readings, config, state["last_reading"])
        with np.errstate(over="ignore"):
            deviation = ((plain - params["low"]) / params["span"] - 0.5).clip(-1e9, 1e9)
        scaled = Scaler(params["low"], params["span"], params["median"]).scale(plain)
        passed_on = block.replace(readings=readings, season=season, deviation=deviation, scaled=scaled)
        return state | of_counters | of_phase | {"last_reading": plain[-1]}, passed_on

    return Step(step, None, init, fit, _stack, looks_ahead=config.fill == "linear")

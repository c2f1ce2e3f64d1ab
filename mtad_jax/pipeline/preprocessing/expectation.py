"""The step that gives each reading its expected value, from the terms in `pipeline/expectation`."""

from collections.abc import Sequence

import numpy as np

from mtad_jax.pipeline import robust
from mtad_jax.pipeline.expectation import clock_changes, holidays, modes, monthly, phase
from mtad_jax.pipeline.expectation.cycles import look_up, stack_profiles
from mtad_jax.pipeline.expectation.period import find_period
from mtad_jax.pipeline.expectation.trend import fit_slopes
from mtad_jax.pipeline.expectation.weekly import Grid, fit_week, hull
from mtad_jax.pipeline.filters import between, clipped, earlier
from mtad_jax.pipeline.lead_in import LONGEST_STEP
from mtad_jax.pipeline.stacking import ragged, side_by_side, stack
from mtad_jax.pipeline.step import Block, Step
from mtad_jax.settings import Settings
from mtad_jax.support import zones
from mtad_jax.support.calendars import on_sunday
from mtad_jax.support.clocks import DAY, HOUR
from mtad_jax.support.constants import Constants
from mtad_jax.support.trees import Arrays, under


def _prefixed(prefix: str, arrays: Arrays) -> Arrays:
    return {f"{prefix}:{name}": array for name, array in arrays.items()}


def _keeps_to_the_clock(mode: np.ndarray, clock: np.ndarray, grid: Grid, settings: Settings) -> bool:
    """Then the week's pattern tells all that modes would, and also when a run is missing."""
    if not settings.data.seasons:
        return False
    learnt, explained = fit_week(mode[:, None], grid.slot_of(clock), int(grid.slots), settings.auto)
    left = mode - explained[:, 0]
    return bool(learnt and np.mean(np.abs(left - np.median(left)) > 0.25) < settings.auto.unexplained)


def _noise(left: np.ndarray, weekly: np.ndarray, auto: Constants) -> Arrays:
    """Of what the expectation leaves, by which one shift of the pattern is told from another."""
    centre = robust.median(rest := robust.sample(left))
    return {"centre": centre, "noise": robust.spread(rest - centre, auto.tail) + auto.floor * weekly.std(0)}


def _growth(swell: np.ndarray, since: np.ndarray) -> np.ndarray:
    """The factor on a pattern, some seconds `since` training's end. A falling trend may take it nearly to 0."""
    return np.maximum(1 + swell * since, 0.01)


def _fit_swell(rest: np.ndarray, weekly: np.ndarray, slopes: np.ndarray, since: np.ndarray) -> np.ndarray:
    """The trend's relative rise per second, where the pattern fits better if it grows in proportion. Else 0."""
    if not (slopes * weekly.any(0)).any():
        return np.zeros_like(slopes)
    swell = slopes / np.where((level := robust.mean(rest)) > 0, level, np.inf)
    growth = _growth(swell, since)
    plain, grown = (robust.mean(np.abs(rest - level - weekly * factor)) for factor in (1, growth / growth.mean(0)))
    return swell * (grown < plain)


def _of_holidays(rest: np.ndarray, clock: np.ndarray, learnt: Arrays, auto: Constants) -> tuple[Arrays, np.ndarray]:
    """From the holidays' rows, without their level: what is learnt of them, and what that explains."""
    week, grid = under("week", learnt), Grid(learnt["slots"], learnt["origin"])
    ends = np.zeros((2, len(week["profile"]), rest.shape[1]))
    ends[..., week["channels"]] = hull(week["profile"], week["slack"]) * week["scale"]
    sunday, weekday = (ends[:, grid.slot_of(times) % ends.shape[1]] for times in (on_sunday(clock), clock))
    found = holidays.fit_holidays(rest, sunday.mean(0), weekday.mean(0), clock // DAY, learnt["noise"], auto)
    return _prefixed("holidays", found), between(np.nan_to_num(rest), *holidays.bounds(found, sunday, weekday))


def _of_time(left: np.ndarray, block: Block, grid: Grid, settings: Settings) -> tuple[Arrays, np.ndarray]:
    """One entity's trend and seasons, and what they explain. Each may hide the other, so the trend is sought twice."""
    auto, seconds, clock = settings.auto, block.seconds, block.wall_clock
    has_seasons, since = settings.data.seasons and block.interval[0] < 1.5 * DAY, (seconds - seconds[-1])[:, None]
    whole, left = left, np.where(block.holiday[:, None], np.nan, left) if block.holiday.any() else left

    def slopes_of(values: np.ndarray) -> np.ndarray:
        return fit_slopes(values, seconds, auto) if settings.data.trends else np.zeros(values.shape[1])

    def week_of(values: np.ndarray) -> tuple[Arrays, np.ndarray]:
        return (
            fit_week(values, grid.slot_of(clock), int(grid.slots), auto) if has_seasons else ({}, np.zeros(left.shape))
        )

    week, weekly = week_of(left - since * (slopes := slopes_of(left)))
    if week and (hidden := slopes_of(left - weekly) * (slopes == 0)).any():
        week, weekly = week_of(left - since * (slopes := slopes + hidden))
    if (swell := _fit_swell(rest := left - since * slopes, weekly, slopes, since)).any():
        week, weekly = week_of((rest - robust.mean(rest)) / _growth(swell, since))
        weekly *= _growth(swell, since)
    explained, learnt = weekly + since * slopes, _prefixed("week", week)
    learnt |= {name: rates for name, rates in (("slopes", slopes), ("swell", swell)) if rates.any()}
    if has_seasons:
        month, peaks = monthly.fit_month(left - explained, clock, grid, auto)
        explained, learnt = explained + peaks, learnt | month
    learnt |= {"interval": block.interval[0], "last_clock": clock[-1]} | grid._asdict()
    learnt |= _noise(left - explained, weekly, auto) if week else {}
    if week and (rows := block.holiday).any():
        growth, others = _growth(swell, since[rows]), (explained - weekly)[rows]
        found, part = _of_holidays((whole[rows] - others - learnt["centre"]) / growth, clock[rows], learnt, auto)
        learnt, explained[rows] = learnt | found, others + part * growth
    return learnt, explained


def _of_cycle(left: np.ndarray, auto: Constants) -> tuple[Arrays, np.ndarray | float]:
    """Without times, a cycle that is found in the rows stands for the day."""
    if np.isnan(interval := DAY / find_period(left, auto)):
        return {}, 0
    grid = Grid.of(clock := interval * np.arange(1 - len(left), 1), interval, auto.slots)
    week, explained = fit_week(left, grid.slot_of(clock), int(grid.slots), auto, is_timed=False)
    learnt = {"interval": np.array(interval), "is_timed": np.array(False)} | grid._asdict()
    return (learnt | _prefixed("week", week) | _noise(left - explained, explained, auto) if week else {}), explained


def _learn(block: Block, settings: Settings) -> tuple[Arrays, np.ndarray, np.ndarray]:
    """From one entity's block, without its entity axis: its parameters, what they explain, and each row's mode."""
    readings, clock, auto = block.readings, block.wall_clock, settings.auto
    learnt, explained, mode = {"last_second": block.seconds[-1]}, np.zeros(readings.shape), np.zeros(len(clock), bool)
    grid = None if np.isnan(block.interval[0]) else Grid.of(clock, block.interval[0], auto.slots)
    found = modes.fit_modes(readings, clock, auto) if settings.data.modes else None
    ordinary = ~block.holiday
    if found and not (grid and _keeps_to_the_clock(found[1][ordinary, 1].round(), clock[ordinary], grid, settings)):
        learnt |= _prefixed("modes", found[0])
        explained, mode = found[1] @ found[0]["weights"], found[1][:, 1] > 0.5
    if grid or settings.data.seasons:
        left = readings - explained
        more, part = _of_time(left, block, grid, settings) if grid else _of_cycle(left, auto)
        learnt, explained = learnt | more, explained + part
    return learnt, explained, mode


def _stack(entities: Sequence[Arrays], channels: int) -> Arrays:
    """A term is left out if no entity has it."""
    present = {name.partition(":")[0] for arrays in entities for name in arrays}
    absent = {"last_second": np.array(np.nan), "slots": np.array(1), "origin": np.array(0.0)}
    absent |= {"interval": np.array(np.nan), "last_clock": np.array(0.0), "is_timed": np.array(True)}
    absent |= {name: np.zeros(channels) for name in present & {"slopes", "swell"}}
    absent |= {"centre": np.zeros(channels), "noise": np.zeros(channels)} if "week" in present else {}
    absent |= _prefixed("holidays", holidays.like_sundays(channels)) if "week" in present else {}
    absent |= _prefixed("modes", modes.absent(channels)) if "modes" in present else {}
    params = stack([{name: arrays.get(name, default) for name, default in absent.items()} for arrays in entities])
    for term in present & {"week", *monthly.ANCHORS}:
        none = {"profile": np.empty((1, 0)), "scale": np.empty(0)} | dict.fromkeys(
            ("channels", "slack"), np.empty(0, int)
        )
        terms = [under(term, arrays) or none for arrays in entities]
        profiles = [
            hull(learnt["profile"], learnt["slack"]) * learnt["scale"] if term == "week" else learnt["profile"]
            for learnt in terms
        ]
        params |= stack_profiles(term, profiles, [learnt["channels"] for learnt in terms], channels)
    return params


def make_step(settings: Settings) -> Step:
    zone = settings.data.timezone

    def fit(block: Block) -> tuple[Arrays, Block]:
        fields = ("readings", "seconds", "wall_clock", "interval", "holiday")
        block = block if block.holiday.size else block.replace(holiday=np.zeros(block.seconds.shape, bool))
        alone = (
            Block(block.position, **{name: getattr(block, name)[:, entity] for name in fields})
            for entity in range(len(block.position))
        )
        learnt, explained, mode = zip(*(_learn(entity, settings) for entity in alone), strict=True)
        return stack(learnt, unpadded=None), block.replace(season=side_by_side(explained), mode=side_by_side(mode))

    def init(params: Arrays) -> Arrays:
        entities = len(params["slots"])
        state = modes.init(under("modes", params) or stack([modes.absent(0)] * entities))
        state |= clock_changes.init(entities, settings.model.channels)
        return state | {"last_second": params["last_second"], "phases": ragged([np.empty(0)] * entities)}

    def searched(params: Arrays, state: Arrays, block: Block, left: np.ndarray, slots: np.ndarray) -> Arrays:
        """Moves the `slots` of the entities that have no clock to where their rows fit."""
        phases, rows = state["phases"].copy(), block.row_numbers
        has_no_clock = np.isnan(block.seconds[0]) | ~params["is_timed"]
        for entity in has_no_clock.nonzero()[0].tolist():
            is_read = phase.rows_read(rows[:, entity], count := int(params["week_length"][entity]), settings.auto)
            if len(phases[entity]) == count and not is_read.any():
                slots[:, entity] += phases[entity].argmin()
                continue
            if not len(channels := ((first := params["week_first"][entity]) >= 0).nonzero()[0]):
                continue
            low, high = params["week"][0].take(first[channels] + np.arange(count)[:, None], 1)
            noise = params["noise"][entity, channels]
            readings = clipped(left[:, entity, channels] / noise, 1e9)
            given = (low + high) / (2 * noise), readings, slots[:, entity], is_read
            phases[entity], shifts = phase.best_shifts(phases[entity], *given, settings.auto)
            slots[:, entity] += shifts
        return {"phases": phases}

    def changing(params: Arrays, state: Arrays, block: Block) -> np.ndarray:
        """Marks the rows at which the clocks may be changing, or may have changed since the last."""
        if not (may_change := (block.interval < 2 * HOUR) & ~np.isnan(block.seconds)).any():
            return may_change
        is_changing = zones.is_changing(block.seconds, zone) & may_change
        before = earlier(block.seconds, state["last_second"])
        for cell in zip(*np.nonzero((np.abs(block.seconds - before) > DAY / 2) & may_change), strict=True):
            is_changing[cell] |= zones.changed_between(before[cell], block.seconds[cell], zone)
        return is_changing

    def of_week(
        params: Arrays, state: Arrays, block: Block, left: np.ndarray, clock: np.ndarray
    ) -> tuple[Arrays, np.ndarray, np.ndarray, np.ndarray]:
        """The state's changes, the pattern, and the lowest and the highest that it could have been."""

        def expected(slots: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            low, high = ends = look_up(params, "week", slots)
            if block.holiday.any():
                later = np.nan_to_num((on_sunday(clock) - clock) / DAY).round().astype(int) * params["slots"]
                found = holidays.bounds(under("holidays", params), look_up(params, "week", slots + later), ends)
                low, high = np.where(block.holiday[..., None], found, ends)
            return np.where(np.isnan(left), (low + high) / 2, between(left, low, high)), low, high

        grid, is_changing = Grid(params["slots"], params["origin"]), changing(params, state, block)
        after = searched(params, state, block, left, slots := grid.slot_of(clock)) | {"last_second": block.seconds[-1]}
        if not (is_changing | state["changed"]).any():
            return after, *expected(slots)
        changed = np.logical_or.accumulate(is_changing) | state["changed"]
        shifted = np.array(
            [expected(slots)[0], *(expected(grid.slot_of(clock + shift))[0] for shift in clock_changes.SHIFTS[1:])]
        )
        misses = np.nan_to_num(left - shifted) / np.where(params["noise"] > 0, params["noise"], np.inf)
        misfit = np.square(clipped(misses, settings.auto.wild)).transpose(1, 2, 0, 3) * changed[..., None, None]
        given = state["misfit"], misfit, is_changing, block.interval[0], settings.auto.gain
        sums, best = clock_changes.best_shift(*given)
        return after | {"misfit": sums, "changed": changed[-1]}, (pattern := np.choose(best, shifted)), pattern, pattern

    def step(params: Arrays, state: Arrays, block: Block) -> tuple[Arrays, Block]:
        season, mode, after = np.zeros(block.readings.shape), np.zeros(block.seconds.shape, bool), dict(state)
        # Rows without times are taken to follow training.
        counted = (block.row_numbers + 1) * params["interval"]
        has_clock = ~np.isnan(block.seconds) & params["is_timed"]
        clock = np.where(has_clock, block.wall_clock, params["last_clock"] + counted)
        if of_modes := under("modes", params):
            follows = np.abs(block.seconds[0] - params["last_second"]) < LONGEST_STEP * block.interval[0]
            changes, given = modes.features(
                of_modes, state, block.readings, block.wall_clock, (block.position == 0) & ~follows
            )
            season, mode = np.einsum("tef,efc->tec", given, of_modes["weights"]), given[..., 1] > 0.5
            after |= changes
        if "slopes" in params:
            since = np.nan_to_num(np.where(has_clock, block.seconds - params["last_second"], counted))[..., None]
            season += since * params["slopes"]
        if params.keys() & monthly.ANCHORS:
            indices = monthly.month_indices(clock, Grid(params["slots"], params["origin"]))
            for anchor, index in zip(monthly.ANCHORS, indices, strict=True):
                season += look_up(params, anchor, index) if anchor in params else 0
        pattern = np.zeros(season.shape)
        if "week" in params:
            growth = _growth(params["swell"], since) if "swell" in params else 1
            left = (block.readings - season - params["centre"]) / growth
            changes, pattern, low, high = of_week(params, state, block, left, clock)
            block = block.replace(pattern_low=low * growth, pattern_high=high * growth)
            season, after = season + (pattern := pattern * growth), after | changes
        return after, block.replace(season=season, pattern=pattern, mode=mode)

    return Step(step, None, init, fit, lambda entities: _stack(entities, settings.model.channels))

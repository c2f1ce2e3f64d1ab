"""The default detector's constants. docs/auto.md shows where each acts, and what halving or doubling it does."""

import dataclasses
import math
from dataclasses import dataclass

from mtad_jax.errors import require

_SHARES = ("tail", "floor", "fault_share", "gain", "unexplained", "least_ratio")


@dataclass(frozen=True)
class Constants:
    """The settings `auto.*`. A *spread* is a channel's robust standard deviation. They are saved with each model."""

    # Scales
    tail: float = 0.005  # the share of readings that sets half of a spread, so that usual bursts are within it
    floor: float = 0.02  # of the range, added to each spread: no change is news only because training was quiet
    far: float = 4.0  # spreads that noise reaches once in 16,000 rows, so a reading beyond them needs a cause
    wild: float = 9.0  # spreads at which windows and means clip a reading, so that no fault leaves a long trace

    # Dirty training
    absurd: float = 100.0  # ranges from all other readings, beyond which one is no measurement
    most_faults: int = 8  # far stretches of one channel; what comes more often is how the machine works
    fault_share: float = 0.12  # of the rows, for the same reason

    # The expectation
    gain: float = 0.5  # of the held-out error that a season or a mode may leave, since chance seldom halves it
    unexplained: float = 0.05  # of the variance that a trend may leave; a wandering channel is seldom so straight
    slots: int = 288  # of a day at most: five minutes, which is also how late anything may be
    most_slack: float = 3600.0  # seconds by which a step in a pattern may vary; beyond that it is no schedule
    least_cycles: int = 3  # days or stops that show a pattern, so that the others outvote an odd one
    least_ratio: float = 0.25  # of the spread when quiet to that when busy, so that an idle machine may still twitch

    # The new normal
    patience_rows: int = 850  # by default; most faults in the suite are shorter, and most lasting changes far longer
    patience_seconds: float = 604_800.0  # at most a week, which is as long as a person will bear an alert
    patience_least: int = 7  # rows, since fewer can't tell a change from a few bad days
    blocks: int = 16  # whose means must agree on a change, which is then accepted at most one block late
    least_change: float = 4.0  # spreads; a smaller one is left to habituation, as moving it would upset the relations
    grace: float = 3.0  # patiences for which training's level stays normal too, so that a late recovery is no alert
    tolerance: float = 1.3  # times a lasting distance, which becomes its unit, as training's unit is a high quantile

    # Evidence
    knee: float = 2.0  # spreads, beyond which a residual counts by its logarithm, so that many outweigh a large one
    quick_span: float = 4.0  # rows of the mean that says whether a fault is still there
    slow_span: float = 24.0  # rows of the mean that finds a weak fault
    release: float = 2.0  # times the quick mean that the slow one may be, so that an alert ends with its fault
    forecast_weight: float = 1.8  # these five were chosen on the suite
    level_weight: float = 0.6
    relation_weight: float = 1.2
    neighbour_weight: float = 2.0  # divided by the channels, of which one is always doing something new
    rhythm_weight: float = 2.4

    # The score
    margin: float = 3.0  # of evidence above the held-out rows' 90th percentile, for one channel
    margin_power: float = 0.4  # of the channels, by which it shrinks: 0.5 would suit independent ones
    restlessness: float = 0.5  # of the held-out rows' own reach, added for a machine that often strays
    limit: float = 2.1  # times the held-out reach, at which one channel alerts alone
    least_reach: float = 0.6  # spreads, added to that reach, which a short training underrates
    growth: float = 0.25  # of the score for each factor of e beyond a limit, so that many channels outrank one
    relation_limit: float = 2.5  # times that for a relation, which moves whenever any other channel does
    hindsight_power: float = 6.0  # of the mean over the rows around one, which then stays near their peak

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            value, may_be_zero = getattr(self, field.name), field.name.endswith("_weight")
            require(0 < value < math.inf or (may_be_zero and not value), f"auto.{field.name} must be above 0.")
            require(field.name not in _SHARES or value <= 1, f"auto.{field.name} is a share, so it can't be above 1.")
        require(self.blocks > 1, "auto.blocks must be at least 2.")
        require(min(self.quick_span, self.slow_span) >= 1, "auto.quick_span and auto.slow_span must be at least 1.")

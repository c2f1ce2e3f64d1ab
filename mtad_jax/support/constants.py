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
    least_spread: float = 0.1  # added to the spread of a mean of standardised residuals, for the same reason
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
    least_ratio: float = 0.25  # of a channel's narrowest spread to its widest, so that no state of it is deaf or shrill

    # The new normal
    patience_rows: int = 850  # by default; most faults in the suite are shorter, and most lasting changes far longer
    patience_seconds: float = 604_800.0  # at most a week, which is as long as a person will bear an alert
    patience_least: int = 7  # rows, since fewer can't tell a change from a few bad days
    blocks: int = 16  # whose means must agree on a change, which is then accepted at most one block late
    grace: float = 3.0  # patiences for which training's level stays normal too, so that a late recovery is no alert
    tolerance: float = 1.3  # times a lasting rise in size, for the new unit, as training's unit had room to spare

    # Creep
    jump: float = 4.5  # spreads of a block's mean about the last ones, beyond which a change is no creep
    steady_rows: float = 200.0  # of training, which are too few to show that a channel doesn't creep

    # Evidence
    knee: float = 2.0  # spreads, beyond which a residual counts by its logarithm, so that many outweigh a large one
    quick_span: float = 4.0  # rows of the mean that says whether a fault is still there
    slow_span: float = 24.0  # rows of the mean that finds a weak fault
    release: float = 2.0  # times the quick mean that the slow one may be, so that an alert ends with its fault
    forecast_weight: float = 1.2  # shared by the forecasts, which see a fault begin
    change_weight: float = 1.6  # of relations about their own slow mean, which no drift moves
    relation_weight: float = 1.3  # of lasting relations, which hold a fault that the forecasts have followed
    level_weight: float = 0.4  # small, since machines change level harmlessly far more often than they break relations
    neighbour_weight: float = 2.5  # over the root of the channels, of which one is always doing something new
    rhythm_weight: float = 2.4  # large, since no other evidence sees a change of pace

    # The score
    margin: float = 3.5  # of evidence above the held-out rows' 90th percentile, for one channel
    margin_power: float = 0.3  # of the channels, by which it shrinks: 0.5 would suit independent ones
    restlessness: float = 0.55  # of the held-out rows' own reach, added for a machine that often strays
    limit: float = 2.2  # times the way from the held-out 99th percentile to the worst row: a long tail goes on
    least_reach: float = 0.35  # spreads, added to such a limit, since a short training underrates it
    row_limit: float = 1.5  # times that for a single row, of which there are far more to be unlucky
    growth: float = 0.2  # of the score for each factor of e beyond a limit, so that many channels outrank one
    relation_limit: float = 1.7  # times that for a relation, which moves whenever any other channel does
    hindsight_power: float = 4.0  # of the mean over the rows around one, which then stays near their peak
    hindsight_rhythm: float = 1.5  # times rhythm's weight, since its long window gains most from being centred

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            value, may_be_zero = getattr(self, field.name), field.name.endswith("_weight")
            require(0 < value < math.inf or (may_be_zero and not value), f"auto.{field.name} must be above 0.")
            require(field.name not in _SHARES or value <= 1, f"auto.{field.name} is a share, so it can't be above 1.")
        require(self.blocks > 1, "auto.blocks must be at least 2.")
        require(min(self.quick_span, self.slow_span) >= 1, "auto.quick_span and auto.slow_span must be at least 1.")

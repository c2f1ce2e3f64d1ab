"""Refuses what an operator has asked of a model that can't do it, before any row is scored."""

from collections.abc import Iterable, Sequence

from mtad_jax.errors import require
from mtad_jax.pipeline.controls.patience import chosen_rows
from mtad_jax.settings import Settings
from mtad_jax.support.alert_settings import BY_CHANNEL
from mtad_jax.support.by_channel import require_channels


def require_controls_suit(settings: Settings, channels: Sequence[str], intervals: Iterable[float]) -> None:
    """`intervals` are the entities' seconds between rows, or NaN."""
    for name in BY_CHANNEL:
        require_channels(getattr(settings.alerts, name), name, channels)
    require(
        settings.scoring.stages == "pooled" or not settings.alerts.needs_present_steps,
        "this model has the earlier steps, which know no holidays and no patience by channel. Fit it again with those.",
    )
    if (settings.alerts.patience or settings.alerts.holidays) and not all(interval > 0 for interval in intervals):
        require(not settings.alerts.holidays, "holidays need dates, and the model's rows have no times. Drop them.")
        for channel in channels:
            chosen_rows(settings, channel, float("nan"))

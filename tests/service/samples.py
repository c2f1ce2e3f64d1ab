"""A small synthetic fleet, and its model."""

import datetime

import numpy as np
import polars as pl

from mtad_jax import Detector
from tests.helpers import waves

HOSTILE = "<img src=x onerror=alert(1)>\"\\'; DROP TABLE rows;--"
CHANNELS = ["cpu", "<b>heat</b>", "flow"]
HOSTS = ["web", HOSTILE]
FIRST_DAY = datetime.datetime(2025, 1, 6)
SMALL = {"model.window": 24, "model.memories": 32}


def table(entity, values, first_row):
    times = [str(FIRST_DAY + datetime.timedelta(minutes=first_row + row)) for row in range(len(values))]
    readings = pl.DataFrame(values, CHANNELS, orient="row", nan_to_null=True)
    return readings.select(pl.Series("time", times), pl.lit(entity).alias("entity"), pl.all(), mode=pl.lit("run"))


def fit(folder):
    history = pl.concat(table(name, waves(600, seed=seed), 0) for seed, name in enumerate(HOSTS))
    Detector(settings=SMALL).fit(history).save(folder)
    return folder


def recent():
    """The next 400 rows, with a fault, a stuck channel, an empty one, a new text, and a short and a long gap."""
    first, second = (waves(400, seed=seed, start=600) for seed in range(2))
    first[100:130, 1] += 2
    first[250:290, 2] = np.nan
    second[150:220, 0] = second[150, 0]
    row = pl.int_range(400)
    parts = [
        table("web", first, 600),
        table(HOSTILE, second, 600)
        .with_columns(mode=pl.when(row.is_between(20, 24)).then(pl.lit("halt")).otherwise("mode"))
        .filter(~row.is_between(60, 63) & ~row.is_between(320, 350)),
    ]
    return pl.concat(parts).sort("time", maintain_order=True)

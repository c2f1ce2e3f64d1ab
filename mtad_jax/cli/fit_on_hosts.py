"""`mtad fit` on many hosts. Each fits the entities of its own files, and host 0 saves them as one model."""

import argparse
import dataclasses
import json
from pathlib import Path
from typing import Any

from mtad_jax.cli.multi_host import all_shares, finish_share, team_at, work_folder
from mtad_jax.detector import Detector
from mtad_jax.errors import require
from mtad_jax.parallel.hosts import Team
from mtad_jax.pipeline import store
from mtad_jax.pipeline.building import Choice
from mtad_jax.pipeline.fleet import Fleet, all_diverged
from mtad_jax.pipeline.preprocessing.switches import flags_of_all
from mtad_jax.pipeline.sizing import longest_stretches
from mtad_jax.settings import alerts_in
from mtad_jax.support.files import write_json
from mtad_jax.support.progress import log
from mtad_jax.tables import Table, read_table
from mtad_jax.tables.exclusion import is_met, usable_rows
from mtad_jax.tables.multi_host import common_layout, entities_in_order, findings
from mtad_jax.tables.options import key
from mtad_jax.tables.summary import summary
from mtad_jax.tables.verdicts import with_label_column, without_incidents
from mtad_jax.training.resume import clear_checkpoints

_DIVERGED = "diverged.json"
_DECISIVE = ("channels", "units", "interval", "grid", "text_columns")  # of a layout, for what is read


def _read_alike(detector: Detector, folder: Path, team: Team, labels: str | None) -> Table:
    """This host's files, with the channels, units and interval that one host would have found in them all."""
    options = with_label_column(detector.read_options(), labels)
    table = read_table(folder, options, share=team.share)
    agreed, own = common_layout(team.gather("layout", findings(table)), options), table.layout
    channels = set(map(key, agreed.channels))
    left_out = {name: reason for name, reason in table.left_out.items() if key(name) not in channels}
    if any(getattr(agreed, name) != getattr(own, name) for name in _DECISIVE):
        table = read_table(folder, options, agreed, team.share)
    return dataclasses.replace(table, layout=agreed, left_out=left_out)


def _usable(detector: Detector, table: Table, team: Team, labels: str | None) -> dict[str, Any]:
    """An excluded range is a mistake only if no host has rows in it."""
    spans, order = list(detector.exclude or ()), detector.read_options().date_order
    by_host = team.gather("excluded", [is_met(table, span, order) for span in spans])
    kept = [span for span, *met in zip(spans, *by_host, strict=True) if met[team.index] or not any(met)]
    usable = usable_rows(table, kept, order, alerts_in(detector.settings or {}).maintenance)
    return without_incidents(usable, labels, table, detector.read_options())


def _joined(shares: list[Path], order: list[str], model: Choice) -> Fleet:
    diverged = [name for share in shares for name in json.loads((share / _DIVERGED).read_bytes())]
    fleets = [store.load(share / "model", model)[0] for share in shares if (share / "model").exists()]
    require(fleets, all_diverged(diverged))
    fitted = {name: fleet for fleet in fleets for name in fleet.entities}
    entities, training = (
        {name: getattr(fitted[name], part)[name] for name in order if name in fitted}
        for part in ("entities", "training")
    )
    return dataclasses.replace(fleets[0], entities=entities, training=training, diverged=diverged)


def fit_on_hosts(detector: Detector, arguments: argparse.Namespace) -> bool:
    """Says whether this is the host that saved the model."""
    work = work_folder(arguments.out)
    with team_at(work, arguments.train, arguments) as team:
        table = _read_alike(detector, arguments.train, team, arguments.labels)
        order = entities_in_order(team.gather("parts", table.parts))
        usable = _usable(detector, table, team, arguments.labels)
        stretches = [rows for own in team.gather("rows", longest_stretches(usable)) for rows in own.values()]
        flags = team.gather("flags", flags_of_all(series.values for series in table.entities.values()))
        switches = sorted(set.intersection(*map(set, flags)))
        for line in summary(table):
            log.info("host %d: %s", team.index, line)

        def fill(share: Path) -> None:
            checkpoints = work / f"checkpoints-{team.index}"
            if not arguments.resume:
                clear_checkpoints(checkpoints)
            fleet = detector.fit_table(table, usable, checkpoints, stretches, switches=switches).fleet_
            write_json(share / _DIVERGED, fleet.diverged)
            if fleet.entities:
                store.save(fleet, share / "model")

        finish_share(work, team, arguments.train, arguments, (table.layout, stretches, switches), fill)
        if shares := all_shares(work, team):
            store.save(_joined(shares, order, detector.model), arguments.out, dataclasses.asdict(table.layout))
    return bool(shares)

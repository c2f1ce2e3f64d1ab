"""One host's share of a run, and handing it to the leader through a folder."""

import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from mtad_jax.conditions.watch import Holding
from mtad_jax.engine import store
from mtad_jax.engine.fleet import Fleet
from mtad_jax.engine.monitor import Context, Rows
from mtad_jax.metrics import Labels
from mtad_jax.metrics.root_cause import Cause
from mtad_jax.result import Trace
from mtad_jax.support.files import atomic_write, write_json
from mtad_jax.support.trees import to_arrays, under
from mtad_jax.tables import Series


@dataclass
class Share:
    fleet: Fleet
    traces: dict[str, Trace]
    labels: dict[str, Labels]

    def write(self, folder: Path) -> None:
        if self.traces:
            store.save(self.fleet, folder / "model")
        for index, (name, trace) in enumerate(self.traces.items()):
            arrays = trace.rows._asdict() | {"values": trace.series.values, "labels": self.labels[name].is_anomaly}
            assert trace.context
            extras = {"parts": trace.context.parts, "seconds": trace.series.seconds}
            arrays |= to_arrays(extras | {"readings": trace.context.readings, "season": trace.context.season})
            with atomic_write(folder / f"{index}.npz") as file:
                np.savez(file, allow_pickle=False, **arrays)
        causes = {name: self.labels[name].causes for name in self.traces}
        conditions = {name: trace.holdings for name, trace in self.traces.items()}
        write_json(folder / "share.json", {"causes": causes, "conditions": conditions, "diverged": self.fleet.diverged})

    def absorb(self, folder: Path) -> None:
        listed = json.loads((folder / "share.json").read_text())
        self.fleet.diverged += listed["diverged"]
        if listed["causes"]:
            other, _ = store.load(folder / "model")
            self.fleet.entities |= other.entities
            self.fleet.training |= other.training
        for index, (name, causes) in enumerate(listed["causes"].items()):
            with np.load(folder / f"{index}.npz") as arrays:
                series = Series.plain(arrays["values"], labels=arrays["labels"], seconds=arrays.get("seconds"))
                holdings = [Holding(*one) for one in listed["conditions"][name]]
                context = Context(arrays["readings"], arrays["season"], under("parts", arrays), holdings)
                self.traces[name] = Trace(name, series, Rows(*(arrays[field] for field in Rows._fields)), context)
                self.labels[name] = Labels(arrays["labels"], [Cause(*cause) for cause in causes])

    def sort(self, order: list[str]) -> None:
        self.fleet.entities = {name: self.fleet.entities[name] for name in order if name in self.fleet.entities}
        self.traces = {name: self.traces[name] for name in self.fleet.entities}

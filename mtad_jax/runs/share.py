"""One host's share of a run, and handing it to the leader through a folder."""

import json
from dataclasses import dataclass
from pathlib import Path

from mtad_jax.metrics import Labels
from mtad_jax.metrics.root_cause import Cause
from mtad_jax.online.trace_files import read_traces, write_traces
from mtad_jax.pipeline import store
from mtad_jax.pipeline.fleet import Fleet
from mtad_jax.result import Trace
from mtad_jax.support.files import write_json
from mtad_jax.training.history import as_json, from_json


@dataclass
class Share:
    fleet: Fleet
    traces: dict[str, Trace]
    labels: dict[str, Labels]

    def write(self, folder: Path) -> None:
        if self.traces:
            store.save(self.fleet, folder / "model")
        write_traces(folder, self.traces)
        causes = {name: self.labels[name].causes for name in self.traces}
        history = {name: list(map(as_json, entries)) for name, entries in self.fleet.history.items()}
        write_json(folder / "share.json", {"causes": causes, "diverged": self.fleet.diverged, "history": history})

    def absorb(self, folder: Path) -> None:
        listed = json.loads((folder / "share.json").read_text(encoding="utf-8"))
        self.fleet.diverged += listed["diverged"]
        self.fleet.history |= {name: list(map(from_json, entries)) for name, entries in listed["history"].items()}
        if listed["causes"]:
            other, _ = store.load(folder / "model", self.fleet.model)
            self.fleet.entities |= other.entities
            self.fleet.training |= other.training
        for name, trace in read_traces(folder).items():
            assert trace.series.labels is not None
            self.traces[name] = trace
            self.labels[name] = Labels(trace.series.labels, [Cause(*cause) for cause in listed["causes"][name]])

    def sort(self, order: list[str]) -> None:
        self.fleet.entities = {name: self.fleet.entities[name] for name in order if name in self.fleet.entities}
        self.traces = {name: self.traces[name] for name in self.fleet.entities}

"""Pin a release: what it offers, and models, states and a service folder that it saves. The data is synthetic.

Run `python -m tests.legacy.record` with that release checked out. It writes tests/fixtures/releases/<commit>.
"""

import datetime
import json
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import polars as pl

from mtad_jax import Detector
from tests.helpers import ROOT, tiny_overrides
from tests.legacy import offered
from tests.service.in_process import Running

RELEASES = ROOT / "tests/fixtures/releases"
_DAY, _TRAINING_ROWS, _NEW_ROWS = 48, 6 * 48, 120
_SMALL = {"model.window": 24, "model.memories": 32}


def _machine(seed):
    """Half-hourly rows with a daily season, a counter and a text. A fault and a stuck channel span the saved state."""
    rng, row = np.random.default_rng(seed), np.arange(_TRAINING_ROWS + _NEW_ROWS)
    load = 50 + 20 * np.sin(2 * np.pi * row / _DAY + seed) + rng.normal(0, 1, len(row))
    flow = 10 + rng.normal(0, 1, len(row))
    load[_TRAINING_ROWS + 55 : _TRAINING_ROWS + 66] += 30
    flow[_TRAINING_ROWS + 50 : _TRAINING_ROWS + 90] = 10.5
    times = [str(datetime.datetime(2025, 1, 6) + datetime.timedelta(minutes=30 * int(one))) for one in row]
    columns = {"load": load.round(2), "requests": rng.poisson(50, len(row)).cumsum(), "flow": flow.round(2)}
    return pl.DataFrame({"time": times} | columns | {"mode": rng.choice(["RUN", "IDLE"], len(row))})


def _save(folder, detector, machines):
    """The model, new rows, its answers to them, and a stream's state after their first half."""
    history, rows = (
        pl.concat(part(machine) for machine in machines).sort("time", maintain_order=True)
        for part in (lambda machine: machine[:_TRAINING_ROWS], lambda machine: machine[_TRAINING_ROWS:])
    )
    detector.fit(history).save(folder / "model")
    rows.write_csv(folder / "rows.csv")
    detector.detect(rows).write_csv(folder / "answers.csv")
    stream = detector.stream()
    stream.update_many(rows[: len(rows) // 2])
    stream.save(folder / "state.npz")


def _serve(folder, fleet):
    """A service folder that has scored the first half of the fleet's rows."""
    service, rows = Running(state=folder, model=fleet / "model"), pl.read_csv(fleet / "rows.csv")
    service.http.post("/api/v1/rows", content=rows[: len(rows) // 2].write_csv()).raise_for_status()
    (fleet / "service-events.json").write_text(_as_json(dict(enumerate(service.events()))))
    service.registry.database.run("PRAGMA wal_checkpoint(TRUNCATE)")


def _as_json(document, indent=""):
    """A line for each list."""
    if not isinstance(document, dict) or len(indent) > 1:
        return json.dumps(document)
    lines = [f'{indent} "{key}": {_as_json(value, indent + " ")}' for key, value in document.items()]
    return "{\n" + ",\n".join(lines) + f"\n{indent}}}" + "\n" * (not indent)


def main():
    commit = subprocess.check_output(["git", "rev-parse", "--short=7", "HEAD"], cwd=ROOT, text=True).strip()
    fleet = [_machine(seed).with_columns(entity=pl.lit(f"web-{seed}")) for seed in (2, 3)]
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch) / commit
        _save(folder / "auto", Detector(settings=_SMALL), [_machine(0)])
        _save(folder / "network", Detector("gtad", settings=tiny_overrides("gtad", 100)), [_machine(1)])
        _save(folder / "fleet", Detector(settings=_SMALL), fleet)
        _serve(folder / "fleet/service", folder / "fleet")
        columns, fields = offered.outputs(Path(scratch))
        offer = {"names": offered.names(), "flags": offered.flags(), "choices": offered.choices()}
        (folder / "offered.json").write_text(_as_json(offer | {"columns": columns, "fields": fields}))
        for note in folder.rglob("commit_success.txt"):  # where Orbax notes the path that it saved to
            note.write_text(note.read_text().replace(f"{note.parent.parent}/", ""))
        shutil.copytree(folder, RELEASES / commit, ignore=shutil.ignore_patterns("*-wal", "*-shm"))


if __name__ == "__main__":
    main()

"""A synthetic site behind a stand-in for Prometheus, with days and weeks, and with stores that fail in many ways."""

import json
import queue
import re
import time
from dataclasses import dataclass, field
from urllib.parse import parse_qsl

import numpy as np

from mtad_jax import InputError
from mtad_jax.service.fitting import worker
from mtad_jax.service.fitting.histories import Request
from tests.service.fakes import Fake

HOUR, DAY = 3600, 86_400
METRICS = ("load", "heat", "memory")


class InlineJob:
    """Does a `Job`'s work at once and in this process, which saves starting Python and JAX for each fit."""

    def __init__(self, request):
        self.messages, code = queue.SimpleQueue(), 0
        try:
            worker.fit(Request(*json.loads(json.dumps(request))), self._say)
        except InputError as error:
            self._say(error=str(error))
            code = 1
        self._say(ended=code)

    def _say(self, **message):
        self.messages.put(json.loads(json.dumps(message)))

    def kill(self):
        pass


@dataclass
class Outage:
    """While the clock is within `lasts`, the steps within `steps` get this `kind` of answer. Both exclude their end."""

    kind: str | int  # "down", "empty", "partial", "too large", or a status
    lasts: tuple[float, float]
    steps: tuple[float, float] = (0, np.inf)
    metrics: tuple[str, ...] = METRICS
    entities: tuple[str, ...] | None = None


@dataclass
class Machine:
    labels: dict
    first: int
    values: np.ndarray = field(repr=False)


class Site(Fake):
    """Its readings have noise of 1. A query is a metric's name, perhaps with one `=~` matcher."""

    def __init__(self, start, step, seed=0):
        super().__init__()
        self.start, self.step, self.rng = start, step, np.random.default_rng(seed)
        self.machines, self.outages, self.points = {}, [], 0

    def add(self, name, first_day, last_day, **labels):
        first, stop = (int((self.start + day * DAY) // self.step) for day in (first_day, last_day))
        seconds = np.arange(first, stop) * self.step
        busy = (1 + np.sin(2 * np.pi * seconds / DAY)) * np.where((seconds // DAY + 3) % 7 < 5, 1, 0.5)
        values = np.column_stack([30 + 15 * busy, 40 + 6 * busy, np.full(len(busy), 60.0)])
        self.machines[name] = Machine({"instance": name} | labels, first, values + self.rng.normal(size=values.shape))

    def rows(self, name, metric, start, stop=np.inf):
        """The readings between two times, to be changed in place."""
        machine = self.machines[name]
        first, last = np.clip(np.ceil(np.array([start, stop]) / self.step) - machine.first, 0, len(machine.values))
        return machine.values[int(first) : int(last), METRICS.index(metric)]

    def _series(self, name, metric, first, last, outages):
        machine = self.machines[name]
        steps = np.arange(max(first, machine.first), min(last + 1, machine.first + len(machine.values)))
        for outage in outages:
            if outage.entities is None or name in outage.entities:
                steps = steps[(steps * self.step < outage.steps[0]) | (steps * self.step >= outage.steps[1])]
        values = machine.values[steps - machine.first, METRICS.index(metric)]
        points = zip((steps * self.step).tolist(), values.tolist(), strict=True)
        self.points += len(steps)
        return {
            "metric": {"__name__": metric} | machine.labels,
            "values": [[at, f"{value:.3f}"] for at, value in points],
        }

    def answer(self, query, body):
        fields = dict(parse_qsl(query or body.decode()))
        start, end = float(fields["start"]), float(fields["end"])
        if not (selector := re.fullmatch(r'(\w+)(?:\{(\w+)=~(".*")\})?', fields["query"])):
            return 400, {"status": "error", "errorType": "bad_data", "error": "parse error"}
        metric, label, pattern = selector.groups()
        outages = [
            outage
            for outage in self.outages
            if outage.lasts[0] <= time.time() < outage.lasts[1]
            and metric in outage.metrics
            and outage.steps[0] <= end
            and start < outage.steps[1]
        ]
        for outage in outages:
            if outage.kind == "down":
                return 502, "<html>Bad gateway</html>"
            if outage.kind == "too large":
                return 422, {"status": "error", "error": "query processing would load too many samples into memory"}
            if isinstance(outage.kind, int):
                return outage.kind, {"status": "error", "error": "a store is down"}
        first, last = round(start / self.step), round(end / self.step)
        result = [
            self._series(name, metric, first, last, outages)
            for name, machine in self.machines.items()
            if metric in METRICS
            and machine.first <= last
            and first < machine.first + len(machine.values)
            and (not label or re.fullmatch(json.loads(pattern), machine.labels.get(label, "")))
        ]
        data = {"resultType": "matrix", "result": [series for series in result if series["values"]]}
        return 200, {"status": "success", "data": data, "isPartial": any(one.kind == "partial" for one in outages)}

"""A stand-in for Prometheus's `query_range`, which generates a synthetic fleet with days and weeks as it is asked."""

import contextlib
import multiprocessing
import signal
import socket
from collections.abc import Iterator
from http.server import BaseHTTPRequestHandler, HTTPServer
from urllib.parse import parse_qsl, urlsplit

import numpy as np

from mtad_jax.support.clocks import DAY

_HUNDREDTHS, _NOISE = 100_000, 2**22


class Fleet:
    """Every channel follows its entity's load, which is halved at weekends, and has noise of its own."""

    def __init__(self, entities: int) -> None:
        rng = np.random.default_rng(0)
        self._phases, self._noise = rng.uniform(0, 2 * np.pi, (entities, 1)), rng.standard_normal(_NOISE, np.float32)
        self._texts = np.array([b',"%06.2f"],' % (number / 100) for number in range(_HUNDREDTHS)])

    def answer(self, metric: str, start: int, end: int, step: int) -> bytes:
        channel, seconds = int(metric.rpartition("_")[2]), np.arange(start, end + 1, step)
        load = (1 + np.sin(2 * np.pi * seconds / DAY + self._phases)) * np.where((seconds // DAY + 3) % 7 < 5, 1, 0.5)
        firsts = np.random.default_rng(channel).integers(_NOISE, size=self._phases.shape)
        values = 50 + (4 + channel) * load + self._noise[(firsts + seconds // step) % _NOISE]
        points = np.empty(values.shape, [("time", "S11"), ("value", "S11")])
        points["time"] = [b"[%d" % second for second in seconds.tolist()]
        points["value"] = self._texts[np.clip((100 * values).astype(int), 0, _HUNDREDTHS - 1)]
        series = (
            b'{"metric":{"__name__":"%b","instance":"host-%d","job":"node"},"values":[%b]}'
            % (metric.encode(), entity, own.tobytes()[:-1])
            for entity, own in enumerate(points)
        )
        return b'{"status":"success","data":{"resultType":"matrix","result":[%b]}}' % b",".join(series)


def _serve(listener: socket.socket, entities: int, seconds: int) -> None:
    signal.alarm(seconds)
    fleet = Fleet(entities)

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self) -> None:
            fields = dict(parse_qsl(urlsplit(self.path).query))
            body = fleet.answer(fields["query"], *(int(fields[name]) for name in ("start", "end", "step")))
            self.send_response(200)
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            with contextlib.suppress(ConnectionError):
                self.wfile.write(body)

        def log_message(self, *arguments: object) -> None:
            pass

    server = HTTPServer(listener.getsockname(), Handler, bind_and_activate=False)
    server.socket = listener
    server.serve_forever()


@contextlib.contextmanager
def stand_in(entities: int, seconds: int) -> Iterator[str]:
    """Its address. Each query is `metric_N`. It runs in a process of its own, for `seconds` at most."""
    with socket.create_server(("127.0.0.1", 0)) as listener:
        process = multiprocessing.get_context("spawn").Process(target=_serve, args=(listener, entities, seconds))
        process.start()
        try:
            yield f"http://127.0.0.1:{listener.getsockname()[1]}"
        finally:
            process.kill()

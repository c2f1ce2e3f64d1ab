"""Stand-ins for Prometheus and Alertmanager on loopback, whose clocks and faults a test controls."""

import contextlib
import json
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from urllib.parse import parse_qsl, urlsplit

import numpy as np


class Clock:
    now = 1_750_000_020.0  # a whole minute

    def __call__(self):
        return self.now


class Fake:
    """`failures` are the next answers, as (status, body). While `down`, it hangs up."""

    def __init__(self):
        self.requests, self.failures, self.down = [], [], False

    @contextlib.contextmanager
    def serving(self, tls=None):
        fake = self

        class Handler(BaseHTTPRequestHandler):
            def respond(self):
                body, url = self.rfile.read(int(self.headers.get("Content-Length", 0))), urlsplit(self.path)
                if fake.down:
                    return
                fake.requests.append((url.path, self.headers))
                status, content = fake.failures.pop(0) if fake.failures else fake.answer(url.query, body)
                content = (content if isinstance(content, str) else json.dumps(content)).encode()
                self.send_response(status)
                self.send_header("Content-Length", str(len(content)))
                self.send_header("Content-Type", "text/plain; version=0.0.4")
                self.end_headers()
                self.wfile.write(content)

            do_GET = do_POST = respond

            def log_message(self, *arguments):
                pass

        with HTTPServer(("127.0.0.1", 0), Handler) as server:
            server.socket = tls.wrap_socket(server.socket, server_side=True) if tls else server.socket
            threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
            self.url = f"http{'s' * bool(tls)}://127.0.0.1:{server.server_port}"
            try:
                yield self
            finally:
                server.shutdown()


class FakePrometheus(Fake):
    """`series` maps each query to (labels, function of the times) pairs. A function gives None for an absent step."""

    def __init__(self):
        super().__init__()
        self.series, self.warnings, self.most_points, self.ranges = {}, [], 11_000, []
        self.too_slow_above, self.bad_step = None, (None, None)

    def answer(self, query, body):
        fields = dict(parse_qsl(query or body.decode()))
        start, end, step = (float(fields[name]) for name in ("start", "end", "step"))
        self.ranges.append((start, end))
        times = start + step * np.arange(round((end - start) / step) + 1)
        if len(times) > self.most_points:
            return 400, {"status": "error", "error": "exceeded maximum resolution of 11,000 points per timeseries"}
        if self.too_slow_above and len(times) > self.too_slow_above:
            return 503, {"status": "error", "errorType": "timeout", "error": "query timed out in expression evaluation"}
        if fields["query"] == self.bad_step[0] and start <= self.bad_step[1] <= end:
            return 422, {"status": "error", "error": "found duplicate series for the match group"}
        if fields["query"] not in self.series:
            return 400, {"status": "error", "errorType": "bad_data", "error": "1:4: parse error: unexpected end"}
        result = [
            {"metric": labels, "values": [[time, str(value)] for time in times if (value := at(time)) is not None]}
            for labels, at in self.series[fields["query"]]
        ]
        data = {"resultType": "matrix", "result": [one for one in result if one["values"]]}
        return 200, {"status": "success", "data": data, "warnings": self.warnings}


class FakeAlertmanager(Fake):
    def __init__(self):
        super().__init__()
        self.alerts, self.silences, self.config = [], [], ""

    def answer(self, query, body):
        if not body:
            return 200, self.silences if self.requests[-1][0].endswith("silences") else {
                "config": {"original": self.config}
            }
        self.alerts += json.loads(body)
        return 200, ""

    def take(self):
        alerts, self.alerts = self.alerts, []
        return alerts

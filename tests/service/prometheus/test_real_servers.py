"""The installed command, between Debian's Prometheus and Alertmanager, and in a browser."""

import contextlib
import json
import re
import signal
import subprocess
import time
import tomllib

import httpx
import numpy as np
import polars as pl
import pytest
from playwright.sync_api import expect

from benchmarks import servers
from mtad_jax.cli.main import main
from tests.helpers import ROOT, as_flags, finish, serving
from tests.service.fakes import Fake
from tests.service.samples import HOSTILE, SMALL

pytestmark = [pytest.mark.slow, pytest.mark.skipif(not servers.are_installed(), reason=servers.ABSENT)]
HOSTS, METRICS = ("calm", HOSTILE), ("load", "heat", "flow")
HASTY = "route: {receiver: nobody, group_wait: 1s, group_interval: 1s}\nreceivers: [{name: nobody}]\n"


def named(metric, host, **more):
    return f"{metric}{{{','.join(f'{name}={json.dumps(text)}' for name, text in {'host': host, **more}.items())}}}"


def readings(count, seed):
    return np.random.default_rng(seed).normal(50, 2, (count, len(METRICS), len(HOSTS)))


class Exporter(Fake):
    fault = 0

    def answer(self, query, body):
        (values,) = readings(1, seed=1 + len(self.requests))
        values[1, 1] += self.fault
        return 200, "".join(
            f"{named(metric, host)} {values[m, h]}\n"
            for m, metric in enumerate(METRICS)
            for h, host in enumerate(HOSTS)
        )


def backfill(folder, count, ahead=0):
    seconds, values = int(time.time()) + ahead + np.arange(-count, 0), readings(count, seed=0)
    pairs = [(m, metric, h, host) for m, metric in enumerate(METRICS) for h, host in enumerate(HOSTS)]
    series = ((named(metric, host, job="hosts", instance="x"), values[:, m, h]) for m, metric, h, host in pairs)
    servers.backfill(folder, seconds, series)
    return seconds, values


def eventually(found, seconds=180):
    """`seconds` tells a hang from slow work."""
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline:
        with contextlib.suppress(httpx.TransportError):
            if result := found():
                return result
        time.sleep(0.2)
    raise AssertionError("it never came about")


def get(url, **query):
    return httpx.get(url, params=query, trust_env=False, timeout=60)


def test_pull_pages_past_prometheuss_limit(tmp_path):
    seconds, values = backfill(tmp_path, 12_000)
    with servers.prometheus(tmp_path, servers.free_address()) as url:
        flags = [
            "--by",
            "host",
            "--step",
            "1s",
            "--history",
            "4h",
            "--delay",
            "0",
            "--out",
            str(tmp_path / "out.parquet"),
        ]
        for promql in tomllib.loads((ROOT / "deploy/mtad.toml").read_text())["query"].values():
            assert get(f"{url}/api/v1/query", query=promql).json()["status"] == "success"
        main(["pull", "--prometheus", url, "--query", "load", "--query", "ratio=heat / (flow - flow)", *flags])
    rows = pl.read_parquet(tmp_path / "out.parquet").filter(entity=HOSTILE)[:12_000]
    assert rows.columns == ["time", "entity", "load"]  # the ratio is +Inf throughout
    np.testing.assert_array_equal(rows["time"].dt.epoch("s"), seconds)
    np.testing.assert_allclose(rows["load"], values[:, 0, 1], rtol=1e-5)


def test_a_fault_reaches_alertmanager_once_through_a_kill_and_outages(tmp_path, new_page):
    ours, prometheus, alertmanager = (servers.free_address() for _ in range(3))
    flags = ["serve", "--state", tmp_path / "state", "--listen", ours, "--prometheus", f"http://{prometheus}"]
    flags += ["--alertmanager", f"http://{alertmanager}", "--by", "host", "--step", "1s", "--history", "20m"]
    (settings := tmp_path / "mtad.toml").write_text("use_silences = true")
    flags += ["--config", settings]
    flags += ["--delay", "2s", "--merge-gap", "5", "--query", f'{{__name__=~"{"|".join(METRICS)}"}}', *as_flags(SMALL)]

    def alerts():
        return [one for one in get(f"http://{alertmanager}/api/v2/alerts").json() if one["labels"]["kind"] == "anomaly"]

    def events():
        return get(f"http://{ours}/api/v1/events", entity=HOSTILE, kind="anomaly").json()["events"]

    def scraped(promql):
        answer = get(f"http://{prometheus}/api/v1/query", query=promql).json()
        assert answer["status"] == "success", answer
        return answer["data"]["result"]

    with Exporter().serving() as exporter, contextlib.ExitStack() as first_prometheus:
        scrapes = [
            {"job_name": "hosts", "static_configs": [{"targets": [exporter.url[7:]], "labels": {"instance": "x"}}]},
            {"job_name": "mtad", "honor_labels": True, "static_configs": [{"targets": [ours]}]},
        ]
        seconds, _ = backfill(tmp_path, 1300, ahead=15)  # by when Prometheus has begun to scrape
        config = json.dumps({"global": {"scrape_interval": "1s"}, "scrape_configs": scrapes})
        first_prometheus.enter_context(servers.prometheus(tmp_path, prometheus, config))
        with serving(*flags), servers.alertmanager(tmp_path, alertmanager, config=HASTY):
            eventually(
                lambda: get(f"http://{ours}/readyz").is_success and time.time() > seconds[-1] + 5 and exporter.requests
            )
            eventually(lambda: not alerts())
            exporter.fault = 40
            (alert,) = eventually(alerts)
            event = events()[0]
            assert alert["labels"] == {
                "alertname": "MtadAnomaly",
                "kind": "anomaly",
                "entity": HOSTILE,
                "host": HOSTILE,
                "incident": str(event["incident"]),
            }
            assert alert["annotations"]["channels"].startswith("heat") and alert["annotations"]["reason"].startswith(
                "heat was"
            )
            assert [one["metric"]["host"] for one in eventually(lambda: scraped("mtad_anomaly_ratio > 1"))] == [HOSTILE]
            shipped = "".join(path.read_text() for path in (ROOT / "deploy/rules.yml", ROOT / "deploy/grafana.json"))
            assert [name for name in set(re.findall(r"mtad_\w+", shipped)) if not scraped(name)] == []
            for panel in json.loads((ROOT / "deploy/grafana.json").read_text())["panels"]:
                assert any(scraped(target["expr"].replace("$entity", ".*")) for target in panel["targets"])

        with serving(*flags) as service:
            eventually(
                lambda: (
                    "mtad_prometheus_up 1" in (text := get(f"http://{ours}/metrics").text) and "mtad_ready 1" in text
                )
            )
            page = new_page(alert["generatorURL"])
            expect(page.locator("#entity")).to_have_text(HOSTILE)
            expect(page.locator("#chosen")).to_contain_text("heat was")
            expect(page.locator("#problems")).to_contain_text("Can't reach Alertmanager")
            assert page.locator("img").count() == 0
            with servers.alertmanager(tmp_path, alertmanager, config=HASTY):
                assert [(one["labels"], one["startsAt"]) for one in eventually(alerts)] == [
                    (alert["labels"], alert["startsAt"])
                ]
                exporter.fault = 0
                eventually(lambda: not alerts())
            assert [(one["id"], one["open"]) for one in events() if one["id"] >= event["id"]] == [(event["id"], False)]
            page.locator("#chosen").get_by_role("button", name="harmless").click()
            expect(page.locator("#chosen .harmless")).to_have_attribute("aria-pressed", "true")
            assert [one["verdict"] for one in events() if one["id"] == event["id"]] == ["harmless"]
            for text, is_good in (("step = [", 0), ("sensitivity = 0.9", 1)):
                settings.write_text(text)
                service.send_signal(signal.SIGHUP)
                eventually(lambda: f"mtad_settings_up {is_good}" in get(f"http://{ours}/metrics").text)  # noqa: B023
            first_prometheus.close()
            expect(page.locator("#problems")).to_contain_text("Can't reach Prometheus")
            assert "mtad_prometheus_up 0" in get(f"http://{ours}/metrics").text
            page.close()
            service.terminate()
            assert "Traceback" not in finish(service)[1]


def test_promtool_accepts_the_rules():
    subprocess.run(["promtool", "check", "rules", ROOT / "deploy/rules.yml"], check=True)

import base64
import math
import ssl

import numpy as np
import polars as pl
import pytest
import trustme

from mtad_jax.cli.main import main
from mtad_jax.service.config import Query
from mtad_jax.service.naming import as_channels, series_key
from mtad_jax.service.prometheus import range_queries
from mtad_jax.tables import read_table


def series(name=None, at=math.sin, **labels):
    return ({"__name__": name} if name else {}) | {"instance": "a", "job": "node"} | labels, at


@pytest.fixture
def pull(prometheus, clock, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(range_queries, "_PAUSES", (0,) * 6)
    prometheus.series["load"] = [series("load")]

    def run(*flags, out="history.csv", code=0, url=None):
        flags = flags if "--query" in flags else ("--query", "load", *flags)
        try:
            main(
                ["pull", "--prometheus", url or prometheus.url, "--history", "2h", "--out", str(tmp_path / out), *flags]
            )
        except SystemExit as stop:
            assert stop.code == code and not list(tmp_path.glob("history*")) and not list(tmp_path.glob(".*"))
            return capsys.readouterr().err
        assert not code and not list(tmp_path.glob(".*"))
        return read_table(tmp_path / out), capsys.readouterr().err

    return run


@pytest.mark.parametrize("out", ["history.csv", "history.csv.gz", "history.parquet", "history.jsonl"])
def test_every_step_comes_once_aligned_and_behind_the_present(pull, prometheus, clock, out):
    clock.now += 7
    prometheus.series["load"].append(series("load", math.cos, instance='b,"\\ é'))
    table, _ = pull("--step", "15s", "--history", "4d", out=out)
    times = np.arange(-4 * 5760 + 1, 1) * 15 + clock.now - 7 - 30
    assert (
        table.layout.channels == ("load",) and list(table.entities) == ["a", 'b,"\\ é'] and len(prometheus.ranges) == 4
    )
    for one, at in zip(table.entities.values(), (np.sin, np.cos), strict=True):
        np.testing.assert_array_equal(one.seconds, times)
        np.testing.assert_allclose(one.values[:, 0], at(times), rtol=1e-12)


def test_channels_are_named_by_the_labels_that_tell_series_apart(pull, prometheus, clock):
    upgrade = clock.now - 3600
    prometheus.series = {
        "disk": [series("disk", device=device, zone="x") for device in ("sda", "sdb")]
        + [series("disk", instance="b", device="sda")],
        "rate(sent[5m])": [series()],
        "irate(sent[5m])": [series()],
        "heap": [
            series("heap", lambda time: 1 + math.sin(time) / 9 if time < upgrade + 290 else None, version="1"),
            series("heap", lambda time: 2 + math.sin(time) / 9 if time >= upgrade else None, version="2"),
        ],
    }
    queries = ("disk", "out=rate(sent[5m])", "irate(sent[5m])", "heap")
    table, _ = pull(*(part for query in queries for part in ("--query", query)), "--by", "job,instance")
    assert table.layout.channels == ("disk{device=sda}", "disk{device=sdb}", "heap", "irate(sent[5m])", "out")
    first, second = table.entities["node/a"], table.entities["node/b"]
    np.testing.assert_array_equal(first.values[:, 2].round(), 1 + (first.seconds >= upgrade))
    assert np.isfinite(second.values).all(0).tolist() == [True, False, False, False, False]


def test_series_that_meet_once_on_one_entity_rename_no_channel(pull, prometheus, clock):
    def between(first, last, value):
        return lambda time: value + math.sin(time) / 9 if first <= (time - clock.now) / 60 < last else None

    prometheus.series["heap"] = [
        series("heap", between(-200, -50, 1), version="1"),
        series("heap", between(-70, 1, 2), version="2"),
        series("heap", instance="b", version="1"),
        series("heap", instance="c", version="1"),
        series("heap", between(-60, -40, 3), instance="c", version="canary"),
    ]
    table, _ = pull("--query", "heap")
    assert table.layout.channels == ("heap", "heap{version=canary}")
    assert all(np.isfinite(one.values[:, 0]).all() for one in table.entities.values())
    assert np.isfinite(table.entities["c"].values[:, 1]).sum() == 20 and table.entities["c"].values[:, 0].max() <= 1


def test_a_partial_answer_is_asked_for_again(pull, prometheus):
    empty = {"status": "success", "data": {"resultType": "matrix", "result": []}}
    prometheus.failures = [(200, empty | {"isPartial": True})] * 3 + [(200, empty | {"warnings": ["rpc error"]})] * 3
    assert len(pull()[0].entities["a"].values) == 120


def test_a_second_series_never_displaces_the_one_that_a_model_learnt():
    keys = tuple(series_key(Query(None, "disk"), {"__name__": "disk", "device": name}, ()) for name in ("sda", "sdb"))
    values = np.array([[1.0, 2.0], [np.nan, 2.0]])
    assert as_channels(keys, values, ("disk",), frozenset(keys[:1])).ravel().tolist() == [1, 2]
    assert as_channels(keys, values[:1], ("disk{device=sdb}", "other"))[0, 0] == 2


def test_values_that_are_no_numbers_and_absent_steps_are_gaps(pull, prometheus, clock, tmp_path):
    odd = dict(zip(clock.now - 60 * np.arange(10, 14), ("NaN", "+Inf", "-Inf", None), strict=True))
    prometheus.series["load"] = [series("load", lambda time: odd.get(time, math.sin(time)))]
    table, _ = pull()
    assert np.flatnonzero(np.isnan(table.entities["a"].values[::-1, 0])).tolist() == [9, 10, 11, 12]
    assert pl.read_csv(tmp_path / "history.csv").shape == (119, 3)


def test_passing_trouble_is_retried_and_pages_shrink_to_the_servers_limit(pull, prometheus):
    prometheus.failures = [(503, {"error": "starting"}), (502, "<html>Bad gateway</html>"), (200, "<html>")]
    prometheus.most_points, prometheus.warnings = 25, ["one store is away"]
    table, said = pull()
    assert len(table.entities["a"].values) == 120 and said.count("one store is away") == 1


@pytest.mark.parametrize(
    ("flags", "failure", "message"),
    [
        (["--query", "sum("], None, "refused 'sum(': 1:4: parse error"),
        (["--by", "pod"], None, "without the label pod"),
        (["--query", "none"], None, "'none' gave no readings in the last 2 hours"),
        (["--query", "load", "--query", "load offset 1h"], None, "Name each"),
        ([], (422, {"status": "error", "error": "many-to-many matching"}), "many-to-many matching"),
        ([], (401, "<html>no</html>"), "401 Unauthorized. Check --prometheus-token-file"),
        ([], (404, "404 page not found"), "path prefix"),
        ([], (200, "<html>Log in</html>"), "didn't answer as Prometheus does"),
        ([], (503, "<html>Down</html>"), "503 Service Unavailable. Try again"),
        (["--prometheus-ca-file", __file__], None, "can't read certificates"),
    ],
)
def test_failures_get_one_message_and_leave_no_file(pull, prometheus, flags, failure, message):
    prometheus.series |= {"none": [], "load offset 1h": prometheus.series["load"]}
    prometheus.failures = [failure] * 99 if failure else []
    errors = [line for line in pull(*flags, code=2).splitlines() if not line.startswith("pulling")]
    assert len(errors) == 1 and message in errors[0] and "<html" not in errors[0]


def test_a_private_authority_is_trusted_only_when_named(pull, prometheus, tmp_path):
    authority, tls = trustme.CA(), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    authority.issue_cert("127.0.0.1").configure_cert(tls)
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    with prometheus.serving(tls):
        assert "isn't trusted. Check its name, or pass" in pull(code=2)
        assert len(pull("--prometheus-ca-file", str(tmp_path / "ca.pem"))[0].entities["a"].values) == 120


def test_credentials_are_sent_and_never_shown(pull, prometheus, tmp_path, monkeypatch):
    with_password = prometheus.url.replace("//", "//me:hunter2@") + "/prefix/"
    prometheus.down = True
    said = pull(url=with_password, code=2)
    assert f"can't reach Prometheus at {prometheus.url}/prefix" in said and "hunter2" not in said

    def sent(*flags, **options):
        prometheus.down, prometheus.requests = False, []
        assert "hunter" not in pull(*flags, **options)[1]
        ((path, authorization, tenant),) = {
            (path, one["Authorization"], one["X-Scope-OrgID"]) for path, one in prometheus.requests
        }
        return path, authorization, tenant

    assert sent(url=with_password) == (
        "/prefix/api/v1/query_range",
        f"Basic {base64.b64encode(b'me:hunter2').decode()}",
        None,
    )
    monkeypatch.setenv("MTAD_PROMETHEUS_PASSWORD", "hunter3")
    assert sent("--prometheus-user", "you")[1] == f"Basic {base64.b64encode(b'you:hunter3').decode()}"
    (tmp_path / "token").write_text("hunter4\n")
    assert sent("--prometheus-token-file", str(tmp_path / "token"), "--tenant", "ops")[1:] == ("Bearer hunter4", "ops")

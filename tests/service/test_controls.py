"""What an operator knows, in the service."""

import polars as pl

from mtad_jax import Detector
from tests.helpers import waves
from tests.service.http.test_pushing import assert_as_detected, push
from tests.service.prometheus.test_following import OPTIONS, PAST, serve_fleet
from tests.service.samples import SMALL, table


def test_pushed_rows_of_new_entities_get_what_detect_gives_under_the_same_settings(start, tmp_path):
    history = pl.concat(table(name, waves(600, seed=seed), 0) for seed, name in ((0, "a"), (3, "b")))
    Detector(settings=SMALL, share=True, allow_missing=True).fit(history).save(model := tmp_path / "model")
    values = waves(300, start=600)
    values[50:70, 0] -= 3
    values[120:140] = 0
    values[200:220, 0] += 3
    rows, window = table("new", values, 600).drop("flow"), ("2025-01-06 12:00", "2025-01-06 12:19")
    overrides, answers = {"alerts.direction": "cpu=up", "alerts.maintenance": [window]}, []
    for piece in rows.iter_slices(65):  # each to a service that has just started again
        answers += push(service := start(model=model, overrides=overrides), piece)
    assert_as_detected(answers, Detector.load(model).set_params(direction="cpu=up").detect(rows, maintenance=[window]))
    assert [(event["start"], event["direction"]) for event in service.events(kind="anomaly")] == [
        ("2025-01-06T13:20:00Z", "up")
    ]


def test_with_share_a_new_host_is_scored_at_once_and_one_that_leaves_raises_nothing(
    start, prometheus, clock, inline_fits
):
    hosts = serve_fleet(prometheus, {name: waves(2000, seed=3 * seed) for seed, name in enumerate(("a", "b", "new"))})
    hosts["new"][: PAST + 5] = hosts["b"][PAST + 10 :] = float("nan")
    hosts["new"][PAST + 12 : PAST + 20, 1] += 3
    overrides = SMALL | {"data.one_model": True, "alerts.direction": [["haet", "up"]]}
    service = start(prometheus=prometheus.url, **OPTIONS | {"overrides": overrides}).settle()
    assert "Did you mean 'heat'" in service.http.get("/api/v1/status").text
    for _ in range(4):
        clock.now += 600
        service.settle()
    assert [(event["entity"], event["kind"], event["channels"][0]) for event in service.events()] == [
        ("new", "anomaly", "heat")
    ]

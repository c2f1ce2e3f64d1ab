import itertools
import json
import shutil
import sqlite3

import numpy as np
import polars as pl
import pytest

from mtad_jax import Detector, InputError
from mtad_jax.service import sizing
from mtad_jax.service.http import pushed_rows, routes
from tests.helpers import ROOT, assert_close, waves
from tests.service.samples import CHANNELS, HOSTILE, recent, table

ROWS = recent()
CSV, JSON = {"Content-Type": "text/csv"}, {"Content-Type": "application/json"}


def push(service, rows, status=200):
    answer = service.http.post("/api/v1/rows", content=rows.write_csv(), headers=CSV)
    assert answer.status_code == status, answer.text
    return answer.json()


def everything(service):
    with sqlite3.connect(service.registry.database.path) as store:
        return list(store.iterdump())


def assert_as_detected(answers, result):
    expected = result.to_polars()
    assert [(one["entity"], one["time"]) for one in answers] == expected.select("entity", "time").rows()
    for field in ("score", "threshold", "is_anomaly", "severity"):
        assert_close(np.array([one[field] for one in answers]), expected[field].to_numpy(), 2e-4)
    assert [";".join(one["conditions"]) for one in answers] == expected["conditions"].to_list()


def test_rows_in_any_pieces_and_through_crashes_get_detects_scores_and_events(start, model):
    result, answers = Detector.load(model).detect(ROWS), []
    cuts = [0, 1, 2, 80, 81, 210, 211, 212, 340, 341, 530, 640, 700, len(ROWS)]
    for first, stop in itertools.pairwise(cuts):
        answers += push(service := start(model=model), ROWS[first:stop])
    assert_as_detected(answers, result)

    def moment(text):
        return text.replace(" ", "T") + "Z"

    events, conditions = result.events(), result.conditions()
    assert {"stuck", "missing", "new-value", "silent"} <= set(conditions["kind"]) and len(events) >= 2
    expected = [
        (one["entity"], "anomaly", moment(one["start"]), moment(one["end"]), one["channels"][:1])
        for one in events.to_dicts()
    ]
    expected += [(*one[:2], moment(one[3]), moment(one[4]), one[2]) for one in conditions.rows()]
    found = service.events()
    assert sorted(
        (*(one[name] for name in ("entity", "kind", "start", "last")), one["channels"][:1]) for one in found
    ) == sorted(expected)
    assert {*conditions["reason"], events["reason"][0]} <= {one["reason"] for one in found}


def test_json_in_every_shape_gets_streams_fields(start, model):
    service, rows, stream = start(model=model), ROWS[:7].to_dicts(), Detector.load(model).stream()
    del rows[6]["flow"]
    bodies = [json.dumps(one) for one in (rows[0], rows[1:3], {"rows": rows[3:5]})] + [
        "\n".join(map(json.dumps, rows[5:]))
    ]
    answers = [one for body in bodies for one in service.http.post("/api/v1/rows", content=body, headers=JSON).json()]
    for answer, row in zip(answers, rows, strict=True):
        expected = stream.update({"flow": None} | row)
        numbers = {name: pytest.approx(expected[name], rel=1e-4) for name in ("score", "threshold")}
        assert answer == expected | numbers and list(answer) == list(expected)


def test_rows_that_are_sent_again_count_once(start, model):
    service = start(model=model)
    first = push(service, ROWS[:300])
    before = service.events()
    assert push(service, ROWS[150:300]) == first[150:] and service.events() == before
    assert_as_detected(first + push(service, ROWS[280:])[20:], Detector.load(model).detect(ROWS))


def test_a_request_longer_than_the_store_keeps_or_out_of_order_counts_once_too(start, model):
    service, rows = start(model=model, keep="1h"), table("web", waves(900, start=600), 600)
    assert push(service, rows) == push(service, rows)
    for row in (1600, 1598, 1600):
        push(service, table("web", waves(1), row))
    assert service.registry.entities["web"].next_row == 902


def test_a_new_sensitivity_applies_from_the_first_row_after_a_restart(start, model):
    push(start(model=model), ROWS[:420])
    answers = push(start(model=model, overrides={"threshold.sensitivity": 2}), ROWS[420:430])
    expected = Detector.load(model).set_params(sensitivity=2).detect(ROWS[:430]).threshold[420:]
    assert_close(np.array([one["threshold"] for one in answers]), expected)


@pytest.mark.parametrize("time", ["2031-01-01 00:00", "1e21"])
def test_one_wrong_clock_silences_nobody_else(start, model, clock, time):
    service = start(model=model)
    push(service, pl.concat([ROWS[:20], table("third", waves(10), 600)]))
    clock.now += 20
    push(service, table("third", waves(1), 610).with_columns(time=pl.lit(time)))
    assert not service.settle().events(kind="silent")


def test_a_late_row_is_no_silence(start, model):
    service, rows = start(model=model), table("web", waves(80, start=600), 600)
    for part in (rows[:30], rows[31:70], rows[30], rows[70:]):
        push(service, part)
    assert not service.events(kind="silent")


def test_rows_for_a_model_of_one_series_take_its_name_or_their_own(start, tmp_path):
    rows = table("", waves(220), 0).drop("entity")
    Detector("linear").fit(rows[:200]).save(tmp_path / "pump")
    service = start(model=tmp_path / "pump")
    assert "entity" not in push(service, rows[200:210])[0] and not service.health.notices
    assert push(service, rows[200].with_columns(entity=pl.lit("spare")))[0]["entity"] == "spare"
    assert list(service.registry.entities) == ["pump", "spare"]
    push(service, rows[209].with_columns(cpu=0.5, host=pl.lit("other")))
    assert "--entity-column" in service.health.notices[0]


GOOD = '{"entity": "web", "time": "2025-01-07 00:00", "cpu": 1}'
HEADER = f"time,entity,{','.join(CHANNELS)}\n2025-01-07 00:00,web,1,2,3\n"


@pytest.mark.parametrize(
    ("body", "headers", "status", "message"),
    [
        (HEADER + "2025-01-07 00:01,web,1,hot,3", CSV, 400, "row 2 (line 3): <b>heat</b>: 'hot' isn't a number"),
        (HEADER + "\nnoon-ish,web,1,2,3", CSV, 400, "row 2 (line 4): 'noon-ish' isn't a time"),
        (HEADER + "2025-01-07 00:01,web,1", CSV, 400, "row 2 (line 3): it has 3 cells"),
        (HEADER + "2025-01-07 00:01,,1,2,3", CSV, 400, "row 2 (line 3): its entity needs a name"),
        (HEADER.encode() + b"\xff", CSV, 400, "line 3 isn't UTF-8"),
        ("time,cpu\n1,2", CSV, 400, "lacks the column <b>heat</b>, flow"),
        ("", CSV, 400, "the body is empty"),
        (f"[{GOOD}, 7]", JSON, 400, "row 2: it isn't a JSON object"),
        (f'[{GOOD}, {{"cpu": 1}}]', JSON, 400, "row 2: it names no entity"),
        (f'[{GOOD}, {{"entity": "web", "cpu": [1], "flow": 2}}]', JSON, 400, "row 2: cpu isn't a number"),
        (f'[{GOOD}, {{"entity": "\\ud800", "cpu": 1}}]', JSON, 400, "row 2: its entity needs a name"),
        (f'[{GOOD}, {{"entity": "web", "cpu": 1, "time": 1e400}}]', JSON, 400, "row 2: 'inf' isn't a time"),
        (f"{GOOD}\n{{}}", JSON, 400, "line 2: it has none of the model's channels"),
        (f"[{GOOD}", JSON, 400, "isn't whole JSON"),
        ("[" * 100_000, JSON, 400, "isn't whole JSON"),
        (json.dumps([{"entity": name, "cpu": 1} for name in "abc"]), JSON, 413, "--max-entities"),
        (HEADER + "1\n" * pushed_rows.MOST_ROWS, CSV, 413, "10,000 rows"),
        (b" " * (routes.LARGEST_BODY + 1), CSV, 413, "8 MiB"),
        ([b" " * 2**20] * 9, CSV, 413, "8 MiB"),
        (HEADER, {"Content-Type": "text/plain"}, 415, "text/csv"),
    ],
    ids=lambda value: value[:24] if isinstance(value, str) else "",
)
def test_a_bad_request_is_refused_by_name_and_changes_nothing(start, model, body, headers, status, message):
    service = start(model=model, max_entities=4)
    answers, before = push(service, ROWS[:10]), everything(service)
    refusal = service.http.post("/api/v1/rows", content=iter(body) if isinstance(body, list) else body, headers=headers)
    assert (refusal.status_code, message in refusal.json()["error"]) == (status, True), refusal.text
    assert everything(service) == before
    assert_as_detected(answers + push(service, ROWS[10:20]), Detector.load(model).detect(ROWS[:20]))


def test_absurd_readings_alert_and_break_no_route(start, model):
    service, values = start(model=model), waves(60, start=600)
    values[10:40] = np.random.default_rng(0).choice([1.7e308, -1.7e308, np.inf, np.nan, 5e-324], (30, 3))
    assert any(one["is_anomaly"] for one in push(service, table("web", values, 600)))
    for route in ("/metrics", "/api/v1/status", "/api/v1/events", "/api/v1/charts?entity=web&event=1"):
        assert service.http.get(route).status_code == 200


def test_a_full_disk_refuses_rows_and_loses_none(start, model):
    service = start(model=model)
    answers, store = push(service, ROWS[:50]), service.registry.database
    run, pages = store.run, store.run("PRAGMA page_count").fetchone()[0]

    def limited(most):
        store.run = lambda statement, *values: (run(f"PRAGMA max_page_count = {most}"), run(statement, *values))[1]

    limited(pages)
    assert "disk is full" in push(service, ROWS[50:], 503)["error"] and service.metric("mtad_store_up") == 0
    limited(10**6)
    assert_as_detected(answers + push(service, ROWS[50:]), Detector.load(model).detect(ROWS))
    assert service.metric("mtad_store_up") == 1


def test_metrics_keep_names_as_text_and_events_come_in_pages(start, model):
    service = start(model=model)
    last = [one for one in push(service, ROWS[:410]) if one["entity"] == HOSTILE][-1]
    assert service.metric("mtad_anomaly_ratio", entity=HOSTILE) == pytest.approx(last["score"] / last["threshold"])
    assert [service.metric("mtad_condition", entity=name, kind="stuck") for name in ("web", HOSTILE)] == [0, 1]
    assert [one["end"] for one in service.events(entity=HOSTILE, kind="stuck", open="true")] == [None]
    paged, following = [], "/api/v1/events?limit=2"
    while following:
        page = service.http.get(following).json()
        paged, following = paged + page["events"], page["next"]
    assert paged[::-1] == service.events() and len(paged) > 2
    assert service.http.get("/api/v1/events?limit=-1").status_code == 400


def test_an_entity_that_stops_is_silent_then_retired_and_may_return(start, model, clock):
    service = start(model=model, retire="1h")
    push(service, ROWS[:20])
    clock.now += 30
    push(service, ROWS[20:60].filter(entity="web"))
    assert [(one["entity"], one["reason"]) for one in service.settle().events(open="true")] == [
        (HOSTILE, "no rows came for 20 minutes.")
    ]
    assert service.metric("mtad_anomaly_ratio", entity=HOSTILE) is None
    clock.now += 3580
    assert [one["entity"] for one in service.settle().events(open="true")] == ["web"]
    assert (
        service.metric("mtad_condition", entity=HOSTILE) is None
        and "retired" in service.events(entity=HOSTILE)[0]["reason"]
    )
    assert all(one["score"] for one in push(service, ROWS[70:74])) and not service.events(open="true", kind="silent")


def test_an_unknown_entity_gets_no_score_but_a_condition(start, model):
    service = start(model=model)
    (answer,) = push(service, table("new", waves(1), 600))
    assert (answer["score"], answer["conditions"]) == (None, ["unknown-entity"])
    assert [(one["kind"], one["open"]) for one in service.events()] == [("unknown-entity", True)]


def test_the_store_stops_growing(start, model, monkeypatch):
    monkeypatch.setattr(sizing, "_FEWEST_KEPT", 50)
    service, pages = start(model=model, keep="1h", min_rows=30), []
    for first in range(600, 3600, 100):
        push(service, table("web", waves(100, start=first), first))
        pages.append(service.registry.database.run("PRAGMA page_count").fetchone()[0])
    assert pages[-1] <= pages[14] + 8 and len(service.stored("web")[0]) == 160


def test_a_model_of_format_1_serves_rows_without_times_or_entities(start, tmp_path):
    folder = ROOT / "tests/fixtures/format-1"
    detector, rows = Detector.load(folder / "linear"), pl.read_csv(folder / "rows.csv")
    rows = (
        rows.select(detector.layout_.channels)
        if not detector.layout_.fleet
        else rows.drop(detector.layout_.time_columns)
    )
    answers = push(start(model=folder / "linear"), rows[:30]) + push(start(model=folder / "linear"), rows[30:])
    assert_close(np.array([one["score"] for one in answers]), detector.detect(rows).score)


def test_pushed_rows_are_refitted_from_the_store_and_a_newcomer_gets_a_model(start, model, clock):
    service = start(model=model, refit="5m", min_rows=100)
    push(service, pl.concat([ROWS, table("new", waves(250, seed=5, start=750), 750)]))
    given = service.registry.entities["web"].model
    clock.now += 301
    assert given not in service.settle().registry.models_in_use() and service.health.fits == {"success": 1}
    later = pl.concat([table(name, waves(5, seed=seed, start=1000), 1000) for name, seed in (("web", 0), ("new", 5))])
    assert all(0 < one["score"] < one["threshold"] for one in push(service, later))
    refitted = service.registry.models[service.registry.entities["web"].model].fleet
    assert (
        refitted.settings.model.window == 24 and refitted.entities["web"].scaler.span[1] < 1.2
    )  # without the fault's +2


def test_a_store_of_version_1_goes_on_where_it_stopped(start, tmp_path):
    (tmp_path / "state").mkdir()
    shutil.copy(ROOT / "tests/fixtures/service-1.sqlite", tmp_path / "state/service.sqlite")
    folder = ROOT / "tests/fixtures/format-2"
    answers = push(start(model=folder / "auto"), pl.read_csv(folder / "rows.csv")[50:])  # it has the first 60
    assert_close(
        np.array([one["score"] for one in answers]), pl.read_csv(folder / "auto.csv")["score"][50:].to_numpy(), 1e-3
    )


def test_a_damaged_or_newer_store_is_refused(start, model, tmp_path):
    start(model=model).registry.database.run("PRAGMA user_version = 99")
    with pytest.raises(InputError, match="later release"):
        start(model=model)
    (tmp_path / "other").mkdir()
    (tmp_path / "other/service.sqlite").write_text("no database" * 100)
    with pytest.raises(InputError, match="Restore it from a copy"):
        start(model=model, state=tmp_path / "other")

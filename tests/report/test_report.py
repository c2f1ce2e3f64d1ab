import datetime
import re

import numpy as np
import polars as pl
import pytest
from playwright.sync_api import expect

from mtad_jax import Detector
from mtad_jax.report.drawing import peak_rows
from mtad_jax.report.subject import Subject
from mtad_jax.report.time_axis import time_axis
from mtad_jax.tables import ReadOptions, read_table
from mtad_jax.tables.verdicts import read_verdicts
from tests.helpers import QUICK_NETWORK, tiny_overrides, waves

HOSTILE = "</script><a href='x'>y</a><img src=x onerror=alert(1)>"


def trace(page, figure, name):
    return page.evaluate(
        "([figure, name]) => document.querySelector(figure).data.find((one) => one.name === name)", [figure, name]
    )


def x_of(page, time):
    """The pixel at which the timeline shows a time."""
    inside = page.evaluate(
        "(time) => { const axis = byId('score')._fullLayout.xaxis; return axis._offset + axis.d2p(time); }", time
    )
    return page.locator("#score").bounding_box()["x"] + inside


def test_a_fleets_report_sorts_filters_and_keeps_names_as_text(new_page, tmp_path):
    def table(rows, **columns):
        return pl.DataFrame(rows, ["a", HOSTILE, "c"]).with_columns(**columns)

    test = waves(300, start=400)
    test[100:120, 1] += 2
    test[200:260, 2] = np.nan
    detector = Detector(QUICK_NETWORK, settings=tiny_overrides(QUICK_NETWORK))
    detector.fit({"calm": table(waves(400)), HOSTILE: table(waves(400))})
    labelled = table(test, label=pl.int_range(300).is_between(100, 119))
    detector.detect({"calm": table(waves(300, start=400)), HOSTILE: labelled}).report(tmp_path / "report.html")

    page = new_page((tmp_path / "report.html").as_uri(), offline=True)
    names, events = page.locator("#overview td.name"), page.locator("#events tbody tr")
    expect(page.locator("#overview")).to_contain_text("AUC-PR")
    expect(names).to_have_text([HOSTILE, "calm"])
    expect(page.locator("#entity")).to_have_text(HOSTILE)
    assert page.locator("#overview tbody tr").first.locator(".track i").count() >= 2
    page.get_by_role("button", name="Worst").click()
    expect(names).to_have_text(["calm", HOSTILE])
    page.get_by_label("Filter entities").fill("CAL")
    expect(names).to_have_text(["calm"])
    page.get_by_label("Filter by kind").select_option("missing")
    expect(events).to_contain_text(["c had no readings for 60 rows"])
    page.get_by_label("Filter by kind").select_option("")
    page.get_by_label("Filter events").fill("anomaly 100")

    events.first.click()
    expect(page.locator("#channels h4").first).to_contain_text(HOSTILE)
    expect(page.locator("#attention")).to_contain_text("time attention")
    expect(page.locator("#attention .js-plotly-plot image").first).to_be_attached()
    assert page.locator("img, svg a").count() == 0


def test_a_files_report_has_its_name_its_times_and_a_link_to_each_event(new_page, tmp_path):
    values = waves(900)
    values[700:720, 1] += 2
    values[881:890:2, 1] = np.nan
    times = [f"{datetime.datetime(2025, 1, 6) + datetime.timedelta(minutes=row):%FT%T}+02:00" for row in range(900)]
    frame = pl.DataFrame(values, ["a", "b", "c"]).with_columns(time=pl.Series(times))
    frame[600:].write_csv(tmp_path / "pump 7.csv")
    result = Detector("linear").fit(frame[:600]).detect(tmp_path / "pump 7.csv")
    result.report(tmp_path / "report.html")
    event = result.events().sort("severity").row(-1, named=True)

    page = new_page((tmp_path / "report.html").as_uri(), offline=True, timezone_id="America/Los_Angeles")
    expect(page.locator("#entity")).to_have_text("pump 7.csv")
    expect(page.locator("#learnt")).to_be_hidden()
    assert {"11:00", "12:00"} <= {text[:5] for text in page.locator("#score .xtick").all_text_contents()}
    band = [trace(page, "#channels .js-plotly-plot", name)["y"][0] for name in ("usual from", "usual to")]
    assert band == pytest.approx([one[0, 1] for one in result.usual], rel=1e-5)
    assert page.locator("#channels .js-plotly-plot").first.locator("path.point").count() == 4  # those between gaps

    height = page.locator("#score").bounding_box()["y"] + 60
    page.mouse.move(x_of(page, "2025-01-06 11:00"), height)
    page.mouse.down()
    page.mouse.move(x_of(page, "2025-01-06 13:00"), height, steps=4)
    page.mouse.up()
    page.wait_for_selector("#channels .xtick >> text=14:00", state="detached")
    assert 115 < len(trace(page, "#score", "score")["x"]) < 130 and "#" not in page.url
    page.mouse.click(x_of(page, "2025-01-06 11:50"), height)
    expect(page.locator("#chosen")).to_contain_text(event["reason"])
    expect(page.locator("#chosen")).to_contain_text(f"{event['rows']} minutes")

    phone = new_page(
        page.url, offline=True, viewport={"width": 360, "height": 740}, is_mobile=True, color_scheme="dark"
    )
    expect(phone.locator("#chosen")).to_contain_text(event["reason"])
    assert phone.evaluate("document.documentElement.scrollWidth") == 360
    expect(phone.locator("body")).to_have_css("background-color", "rgb(15, 18, 23)")
    phone.get_by_role("button", name="Switch between light and dark").click()
    expect(phone.locator("body")).to_have_css("background-color", "rgb(243, 245, 248)")


@pytest.mark.slow
def test_the_report_says_what_the_usual_range_allows_for(new_page, tmp_path):
    days = np.arange(200)
    users = 1000 + 5 * days - 300 * (days % 7 > 4) + np.random.default_rng(0).normal(0, 5, 200)
    frame = pl.DataFrame({"time": np.datetime64("2025-01-06") + days, "users": users})
    Detector().fit(frame[:150]).detect(frame[150:]).report(tmp_path / "report.html")
    learnt = new_page((tmp_path / "report.html").as_uri(), offline=True).locator("#learnt")
    expect(learnt).to_have_text(re.compile(r"Seasons: by weekday in users\. Trends: users rises by (5|4\.9).* a day\."))


def test_a_million_rows_keep_their_peak_in_a_small_page(new_page, tmp_path):
    test = waves(1_000_000, start=400)
    test[654_321, 2] += 5
    result = Detector("pca", threshold="pot").fit(waves(5000)).detect(test)
    result.report(tmp_path / "report.html")
    assert (tmp_path / "report.html").stat().st_size < 6e6
    score = trace(new_page((tmp_path / "report.html").as_uri(), offline=True), "#score", "score")
    assert score["y"][score["x"].index(654_321)] == pytest.approx(result.score.max())


def test_each_bin_is_shown_by_its_highest_row():
    assert peak_rows(np.array([1.0, 5, 2, 0, 0, 3, 9]), most=3).tolist() == [1, 5, 6]


def test_the_time_axis_places_every_row_and_breaks_at_long_gaps():
    seconds = 1.7e9 + np.cumsum(np.where(np.arange(5000) % 1700 == 900, 7200, np.where(np.arange(5000) == 40, 90, 60)))
    axis = time_axis(Subject("", (), (), *[seconds] * 5, None, {}, seconds), entity_count=1)
    np.testing.assert_allclose(np.interp(np.arange(5000), axis["rows"], axis["x"]), seconds, atol=1e-3, rtol=0)
    assert (axis["kind"], axis["breaks"], len(axis["rows"])) == ("date", [899, 2599, 4299], 10)


def test_verdicts_on_incidents_and_events_download_as_labels(new_page, tmp_path):
    names, at = (
        ["=web,1", "web-2"],
        pl.datetime_range(datetime.datetime(2025, 1, 1), datetime.datetime(2025, 1, 9), "10m", eager=True),
    )
    rows = waves(700)
    rows[500:510, 0] += 3
    frames = {name: pl.DataFrame(rows).with_columns(time=at[:700]) for name in names}
    rows[600:605, 2] -= 3
    frames["web-2"] = pl.DataFrame(rows).with_columns(time=at[:700])
    test = {name: frame[400:] for name, frame in frames.items()}
    result = Detector().fit({name: frame[:400] for name, frame in frames.items()}).detect(test)
    result.report(tmp_path / "report.html")

    page = new_page((tmp_path / "report.html").as_uri(), offline=True)
    incidents = page.locator("#incidents tbody tr")
    expect(incidents).to_have_count(2)
    expect(page.locator("#download")).to_be_disabled()
    incidents.first.get_by_role("button", name="real").click()
    incidents.last.click()
    page.locator("#chosen").get_by_role("button", name="harmless").click()
    page.reload()
    expect(page.locator("#verdict-count")).to_have_text("2 real and 1 harmless so far.")
    with page.expect_download() as download:
        page.locator("#download").click()
    download.value.save_as(tmp_path / "verdicts.csv")
    labels = read_verdicts(tmp_path / "verdicts.csv", read_table(test), ReadOptions())
    for name in names:
        np.testing.assert_array_equal(labels[name] >= 0, result[name].is_anomaly)
        assert labels[name][100] == 1
    assert labels["web-2"][200] == 0

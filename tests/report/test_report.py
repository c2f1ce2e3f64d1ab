import shutil

import numpy as np
import polars as pl
import pytest
from playwright.sync_api import expect, sync_playwright

from mtad_jax import Detector
from mtad_jax.report.drawing import peak_rows
from tests.helpers import QUICK_NETWORK, tiny_overrides, waves

HOSTILE = "</script><img src=x onerror=alert(1)>"
QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-quic", "--disable-gpu"]


@pytest.fixture
def page():
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("Chromium isn't installed")
    with sync_playwright() as playwright:
        page, problems = playwright.chromium.launch(executable_path=chromium, args=QUIET).new_page(offline=True), []
        for event in ("pageerror", "dialog", "requestfailed"):
            page.on(event, lambda problem: problems.append(problem))
        page.on("console", lambda message: message.type == "error" and problems.append(message.text))
        yield page
        assert not problems


def colours(canvas):
    pixels = "c => new Set(new Uint32Array(c.getContext('2d').getImageData(0, 0, c.width, c.height).data.buffer)).size"
    return canvas.evaluate(pixels)


def test_the_report_works_offline_and_keeps_names_as_text(page, tmp_path):
    def table(rows, **columns):
        return pl.DataFrame(rows, ["a", HOSTILE, "c"]).with_columns(**columns)

    test = waves(300, start=400)
    test[100:120, 1] += 2
    detector = Detector(QUICK_NETWORK, settings=tiny_overrides(QUICK_NETWORK))
    detector.fit({"calm": table(waves(400)), HOSTILE: table(waves(400))})
    labelled = table(test, label=pl.int_range(300).is_between(100, 119))
    detector.detect({"calm": table(waves(300, start=400)), HOSTILE: labelled}).report(tmp_path / "report.html")

    page.goto((tmp_path / "report.html").as_uri())
    expect(page.locator("#overview")).to_contain_text("AUC-PR")
    page.locator("#overview tr").last.click()
    expect(page.locator("#entity")).to_have_text(HOSTILE)
    assert colours(page.locator("#score")) > 5 and colours(page.locator("#heat")) > 5
    box = page.locator("#score").bounding_box()
    page.mouse.move(box["x"] + 400, box["y"] + 50)
    page.mouse.down()
    page.mouse.move(box["x"] + 700, box["y"] + 50)
    page.mouse.up()
    assert 10 < page.evaluate("view.range[1] - view.range[0]") < 150

    event = page.locator("details", has_text="100 to").first
    event.locator("summary").click()
    expect(event.locator("h3").first).to_contain_text(HOSTILE)
    expect(event).to_contain_text("time attention")
    assert all(colours(canvas) > 3 for canvas in event.locator("canvas").all()) and page.locator("img").count() == 0


def test_a_million_rows_keep_their_peak_in_a_small_page(page, tmp_path):
    test = waves(1_000_000, start=400)
    test[654_321, 2] += 5
    result = Detector("pca", threshold="pot").fit(waves(5000)).detect(test)
    result.report(tmp_path / "report.html")
    assert (tmp_path / "report.html").stat().st_size < 6e6
    page.goto((tmp_path / "report.html").as_uri())
    assert page.evaluate("view.entity.score[view.entity.rows.indexOf(654321)]") == pytest.approx(result.score.max())


def test_each_bin_is_shown_by_its_highest_row():
    assert peak_rows(np.array([1.0, 5, 2, 0, 0, 3, 9]), most=3).tolist() == [1, 5, 6]

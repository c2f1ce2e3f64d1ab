import json
import re

from playwright.sync_api import expect

from mtad_jax.cli import live_demo
from tests.helpers import as_flags, finish, serving
from tests.service.samples import SMALL


def test_the_demos_rows_follow_its_history_and_one_host_goes_down():
    fleet = live_demo._Fleet(seed=0)
    (first, *others), down = (json.loads(fleet.body(rows[:1])) for rows in (range(1), live_demo._DOWN_ROWS))
    assert first["time"] == fleet.history()[first["entity"]]["time"][-1] + 300
    assert {row["entity"] for row in [first, *others]} - {row["entity"] for row in down} == {"db-4"}


def test_the_demo_shows_a_fleet_that_moves_on(new_page):
    with serving("demo", "--live", "--listen", "127.0.0.1:0", *as_flags(SMALL)) as demo:
        url = next(found[0] for line in demo.stderr if (found := re.search(r"http://\S+", line)))
        page = new_page(url, viewport={"width": 360, "height": 740})
        expect(page.locator("#overview tbody tr")).to_have_count(12)
        expect(page.locator("#tiles b").last).not_to_have_text(page.locator("#tiles b").last.inner_text())
        page.get_by_label("Filter by kind").select_option("anomaly")
        page.locator("#events tbody tr").last.click()
        expect(page.locator("#channels h4").first).to_contain_text("% of the score")
        assert page.evaluate("document.documentElement.scrollWidth") == 360
        page.close()
        demo.terminate()
        finish(demo)

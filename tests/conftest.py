import os
import shutil
import tarfile
from pathlib import Path

import jax
import pytest
from hypothesis import settings

from tests import helpers

jax.config.update("jax_num_cpu_devices", 2)
# The tests compile hundreds of tiny programs and run each once. Child processes inherit this.
os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "true"
os.environ["XLA_FLAGS"] = "--xla_cpu_parallel_codegen_split_count=1"
jax.config.update("jax_disable_most_optimizations", True)
jax.config.update("jax_enable_compilation_cache", False)  # here; the commands that the tests start share one
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="session")
def _own_cache_and_no_network(tmp_path_factory):
    own = tmp_path_factory.getbasetemp()
    os.environ["XDG_CACHE_HOME"] = str((own.parent if "PYTEST_XDIST_WORKER" in os.environ else own) / "cache")
    os.environ["MTAD_MIRROR"] = tmp_path_factory.mktemp("empty-mirror").as_uri()


@pytest.fixture
def optimised():
    """For tests that spend longer running their programs than compiling them."""
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", True)


@pytest.fixture
def strict():
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        yield


@pytest.fixture(scope="session")
def real_data(tmp_path_factory):
    if folder := os.environ.get("MTAD_DATA_DIR"):
        return Path(folder)
    archives = list((helpers.ROOT.parent / "shared" / "data").glob("*.tar.xz"))
    if not archives:
        pytest.skip("the benchmark sets aren't here; set MTAD_DATA_DIR")
    folder = tmp_path_factory.mktemp("data")
    for path in archives:
        with tarfile.open(path) as archive:
            archive.extractall(folder, filter="data")
    return folder


@pytest.fixture
def new_page():
    """Opens pages in Chromium, and fails the test on any script error, dialog or failed request."""
    from playwright.sync_api import expect, sync_playwright

    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("Chromium isn't installed")
    expect.set_options(timeout=60_000)
    quiet = ["--disable-background-networking", "--disable-component-update", "--disable-quic", "--disable-gpu"]
    with sync_playwright() as playwright:
        browser, problems = playwright.chromium.launch(executable_path=chromium, args=quiet), []

        def opened(url, **options):
            page = browser.new_page(**options)
            for event in ("pageerror", "dialog", "requestfailed"):
                page.on(event, lambda problem: problems.append(problem))
            page.on("console", lambda message: message.type == "error" and problems.append(message.text))
            page.goto(url)
            page.wait_for_selector("#channels .js-plotly-plot", timeout=120_000)
            return page

        yield opened
        assert not problems

import gc
import importlib.metadata
import os
import shutil
import tarfile
from pathlib import Path

import filelock
import jax
import numpy as np
import pytest
from hypothesis import settings

from mtad_jax.support.compile_cache import processor_key
from tests import helpers

jax.config.update("jax_num_cpu_devices", 2)
# The tests compile thousands of tiny programs and run each once. Child processes inherit this.
os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "true"
_HAS_OLD_EMITTERS = importlib.metadata.version("jaxlib").startswith("0.10.")  # XLA aborts on a flag that it lacks
os.environ["XLA_FLAGS"] = "--xla_cpu_parallel_codegen_split_count=1 " + (
    "--xla_cpu_use_fusion_emitters=false" if _HAS_OLD_EMITTERS else "--xla_cpu_opt_preset=FAST_COMPILE"
)
os.environ["PYTHONWARNINGS"] = "error::DeprecationWarning,error::FutureWarning"
jax.config.update("jax_disable_most_optimizations", True)
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


def pytest_configure(config):
    """Workers and later runs share compiled programs, until `pytest --cache-clear`."""
    if cache := getattr(config, "cache", None):
        jax.config.update("jax_compilation_cache_dir", str(cache.mkdir(f"compiled-{processor_key()}")))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
    else:
        jax.config.update("jax_enable_compilation_cache", False)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if "new_page" in getattr(item, "fixturenames", ()):
            item.add_marker(pytest.mark.slow)


def pytest_collection_finish():
    gc.freeze()  # the collector would walk all the imports' objects, again and again, while JAX traces
    gc.set_threshold(100_000)


@pytest.fixture(scope="session")
def shared_folder(tmp_path_factory):
    """One folder for all of a run's workers."""
    own = tmp_path_factory.getbasetemp()
    return own.parent if "PYTEST_XDIST_WORKER" in os.environ else own


@pytest.fixture(autouse=True, scope="session")
def _own_cache_and_no_network(shared_folder, tmp_path_factory):
    os.environ["XDG_CACHE_HOME"] = str(shared_folder / "cache")
    os.environ["MTAD_MIRROR"] = tmp_path_factory.mktemp("empty-mirror").as_uri()


@pytest.fixture
def rng():
    return np.random.default_rng(0)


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
def real_data(shared_folder):
    if folder := os.environ.get("MTAD_DATA_DIR"):
        return Path(folder)
    archives = list((helpers.ROOT.parent / "shared" / "data").glob("*.tar.xz"))
    if not archives:
        pytest.skip("the benchmark sets aren't here; set MTAD_DATA_DIR")
    folder = shared_folder / "benchmark-sets"
    with filelock.FileLock(folder.with_suffix(".lock")):
        for path in [] if folder.exists() else archives:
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

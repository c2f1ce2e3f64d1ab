"""Forks at each stage of a program's life, and prints how each use of the library ends in the child."""

import json
import multiprocessing
import os
import pickle
import signal
import sys

import numpy as np

ROWS = np.random.default_rng(0).normal(size=(200, 2))


def in_child(work):
    def guarded():
        signal.alarm(100)  # a hang ends the child
        try:
            work()
        except ValueError as error:
            os._exit(2 if "spawn" in str(error) else 1)

    child = multiprocessing.get_context("fork").Process(target=guarded)
    child.start()
    child.join()
    return {0: "works", 2: "refused"}.get(child.exitcode, f"exit code {child.exitcode}")


def fit():
    from mtad_jax import Detector

    return Detector("pca").fit(ROWS)


def after_importing():
    import polars as pl

    import mtad_jax.detector  # noqa: F401

    outcomes = {"nothing used": in_child(lambda: fit().detect(ROWS).to_polars())}
    pl.DataFrame(ROWS).sort("column_0").select(pl.all().sum())
    outcomes["polars used"] = in_child(fit)
    detector = fit()
    result, stream, pickled = detector.detect(ROWS), detector.stream(), pickle.dumps(detector)
    pickled_stream = pickle.dumps(stream)

    def unpickled_stream():
        try:
            return pickle.loads(pickled_stream)
        except ValueError:  # a pool would lose the task
            os._exit(3)

    uses = {
        "fit": fit,
        "detect": lambda: detector.detect(ROWS),
        "scan": lambda: detector.scan(ROWS),
        "labels_": lambda: detector.labels_,
        "save": lambda: detector.save("never-written"),
        "stream": detector.stream,
        "update": lambda: stream.update(ROWS[0]),
        "update_many": lambda: stream.update_many(ROWS),
        "events": result.events,
        "to_polars": result.to_polars,
        "unpickled": lambda: pickle.loads(pickled).predict(ROWS),
        "unpickled stream": lambda: unpickled_stream().update(ROWS[0]),
        "pickling": lambda: pickle.dumps(detector),
        "arrays": lambda: result.score.sum(),
    }
    return outcomes | {name: in_child(use) for name, use in uses.items()}


def before_importing():
    import jax.numpy as jnp

    jnp.ones(3).sum().item()
    return {"fit": in_child(fit)}


def polars_before_importing():
    import polars as pl

    def read():
        from mtad_jax.support import forking
        from mtad_jax.tables import read_table

        forking._PROBE_SECONDS = 2
        read_table(ROWS)

    unused = in_child(read)
    pl.DataFrame(ROWS).sort("column_0").select(pl.all().sum())
    return {"unused": unused, "used": in_child(read)}


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]]()))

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
        "arrays": lambda: result.score.sum(),
    }
    return outcomes | {name: in_child(use) for name, use in uses.items()}


def before_importing():
    import jax.numpy as jnp

    jnp.ones(3).sum().item()
    return {"fit": in_child(fit)}


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]]()))

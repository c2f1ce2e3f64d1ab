"""Where the `mtad` command starts."""

import gc

from mtad_jax.support.stopping import stop_on_signals

_OBJECTS_BETWEEN_COLLECTIONS = 100_000  # at Python's own 700, collecting takes a tenth of the imports' time
_OBJECTS_BEFORE_THE_FIRST = 1_000_000  # more than a command on a small file ever holds


def run() -> None:
    stop_on_signals()  # before any other import, and until the process has gone
    gc.set_threshold(_OBJECTS_BEFORE_THE_FIRST)
    gc.callbacks.append(lambda phase, details: gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS))
    from mtad_jax.cli.main import main

    try:
        main()
    finally:
        gc.freeze()  # or the exit would spend a quarter of a second on collecting what the system frees anyway


if __name__ == "__main__":
    run()

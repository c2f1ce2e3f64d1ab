"""Where the `mtad` command starts."""

from mtad_jax.support.stopping import stop_on_signals


def run() -> None:
    stop_on_signals()  # before any other import, and until the process has gone
    from mtad_jax.cli.main import main

    main()


if __name__ == "__main__":
    run()

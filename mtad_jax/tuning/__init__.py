"""Learning from labels which alerts matter, and keeping that only if it wins on labels that it hasn't seen."""

from mtad_jax.tuning.outcome import Tally, TuningOutcome

__all__ = ["Tally", "TuningOutcome"]

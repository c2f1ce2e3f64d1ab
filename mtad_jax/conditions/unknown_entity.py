"""An entity wasn't in training. Its rows get no score, and no other condition."""

from mtad_jax.conditions.watch import WHOLE_ENTITY, Holding


def unknown_entity(rows: int) -> list[Holding]:
    return [Holding("unknown-entity", WHOLE_ENTITY, 0, rows, 0)] if rows else []

"""`Monitor`, as 5ecdc37 offered it."""

from collections.abc import Callable, Mapping

import numpy as np

from mtad_jax.online.clock import RowBatch
from mtad_jax.online.detection import with_later_rows_read
from mtad_jax.online.outputs import Rows
from mtad_jax.online.runner import Runner
from mtad_jax.online.trace import Trace
from mtad_jax.pipeline.fleet import Fleet
from mtad_jax.support.trees import Arrays
from mtad_jax.tables import Series


class Monitor:
    """Scores an entity's rows in the order given, in pieces of any size, with bounded state."""

    def __init__(self, fleet: Fleet, entity: str) -> None:
        self._entity, self._runner = entity, Runner(fleet, [entity])
        self._runner.start({entity: entity})

    def update(self, values: np.ndarray, advance: Callable[[float], None] = lambda rows: None) -> Rows:
        """Score the next (row, channel) readings, which may hold NaN."""
        rows = self._runner.run([self._entity], RowBatch.of([(values, None, None)]), advance=advance)
        trace = Trace(self._entity, Series.plain(values), *rows.of(0))
        return with_later_rows_read(self._runner.fleet, trace).rows

    def get_state(self) -> Arrays:
        return self._runner.state_of(self._entity)

    def set_state(self, state: Mapping[str, np.ndarray]) -> None:
        self._runner.restore(self._entity, self._entity, state)

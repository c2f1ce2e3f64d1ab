"""The one runner. Files, streams, the service and benchmark runs all feed their rows through it."""

import heapq
from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np

from mtad_jax.online.clock import RowBatch, regularise
from mtad_jax.online.outputs import Gathering, Scored
from mtad_jax.pipeline.chain import ByStep
from mtad_jax.pipeline.fleet import Fleet
from mtad_jax.pipeline.migrations import upgraded_state
from mtad_jax.pipeline.stacking import BlockPlan, overlaid, plan_blocks, unstack
from mtad_jax.pipeline.step import Block
from mtad_jax.support.forking import JAX, require_not_forked
from mtad_jax.support.trees import Arrays, from_arrays, to_arrays

_CLOCK = "clock"


def _take(tree: ByStep, index: slice | np.ndarray) -> ByStep:
    return {step: {name: array[index] for name, array in arrays.items()} for step, arrays in tree.items()}


class Runner:
    """Keeps the states of any number of entities stacked, and gives their rows to the pipeline in blocks.

    Each entity is scored by one of the fleet's `members`. Short gaps are filled if there is an `interval`.
    """

    def __init__(
        self, fleet: Fleet, members: Sequence[str], text_columns: Sequence[str] = (), interval: float | None = None
    ) -> None:
        require_not_forked(JAX)
        self.fleet, self._columns, self._interval = fleet, (*fleet.channels, *text_columns), interval
        self._members = {name: index for index, name in enumerate(dict.fromkeys(members))}
        self._pipeline, self._params = fleet.pipeline([*self._members])
        self.slots, self._views = dict[str, int](), dict[tuple[int, ...], tuple[slice | np.ndarray, ByStep, ByStep]]()
        self._free, self._member_of, self._state = list[int](), np.zeros(0, int), self._initial(np.zeros(1, int))

    def _initial(self, members: np.ndarray) -> ByStep:
        clock = {name: np.zeros(len(members), int) for name in ("position", "count")}  # of rows scored, and given
        clock |= {
            "seconds": np.full(len(members), np.nan),
            "values": np.full((len(members), len(self.fleet.channels)), np.nan),
        }
        return {_CLOCK: clock} | self._pipeline.init(_take(self._params, members))

    def _select(self, slots: tuple[int, ...]) -> tuple[slice | np.ndarray, ByStep, ByStep]:
        """An index for the slots, and their parameters and states. Views of a run of slots serve the next tick too."""
        if slots not in self._views:
            index, members = np.array(slots), self._member_of[[*slots]]
            if (np.diff([index, members]) != 1).any():
                return index, _take(self._params, members), _take(self._state, index)
            run, of_members = (slice(numbers[0], numbers[-1] + 1) for numbers in (index, members))
            self._views = {slots: (run, _take(self._params, of_members), _take(self._state, run))}
        return self._views[slots]

    def _put(self, slots: slice | np.ndarray, state: ByStep, before: ByStep) -> None:
        for step, arrays in state.items():
            for name, array in arrays.items():
                if not before or array is not before[step][name]:
                    self._state[step][name][slots] = array

    def start(self, members: Mapping[str, str]) -> None:
        """Give each of these entities the state before the first row of the member that it names."""
        if not members:
            return
        for name in members:
            if name not in self.slots:
                self.slots[name] = heapq.heappop(self._free) if self._free else len(self.slots)
        slots, numbers = np.array([self.slots[name] for name in members]), [*map(self._members.get, members.values())]
        if slots.max() >= len(self._member_of):
            room = np.arange(max(slots.max() + 1, 2 * len(self._member_of))) % max(len(self._member_of), 1)
            self._state, self._member_of = _take(self._state, room), np.resize(self._member_of, len(room))
        self._member_of[slots], self._views = numbers, {}
        self._put(slots, self._initial(self._member_of[slots]), {})

    def drop(self, entity: str) -> None:
        if entity in self.slots:
            heapq.heappush(self._free, self.slots.pop(entity))

    def clock(self, entities: Sequence[str]) -> Arrays:
        """The `seconds` and the `values` of each one's last row, and the `count` of its rows."""
        slots = np.array([self.slots[name] for name in entities], int)
        return {name: array[slots] for name, array in self._state[_CLOCK].items()}

    def state_of(self, entity: str) -> Arrays:
        return to_arrays({step: unstack(arrays, self.slots[entity]) for step, arrays in self._state.items()})

    def restore(self, entity: str, member: str, saved: Mapping[str, np.ndarray]) -> None:
        """From what `state_of` gave, in any release. Raises KeyError if a part is missing."""
        self.start({entity: member})
        slot = self.slots[entity]
        initial = {step: unstack(arrays, slot) for step, arrays in self._state.items()}
        for step, arrays in from_arrays(upgraded_state(saved, to_arrays(initial)), initial).items():
            for name, item in arrays.items():
                stored = self._state[step][name]  # which may be padded otherwise than when it was saved
                stored[slot] = item if stored.dtype == object else overlaid(np.array(stored[slot]), item)

    def _run_block(
        self, batch: RowBatch, slots: np.ndarray, plan: BlockPlan
    ) -> Iterator[tuple[int, np.ndarray, Block]]:
        """Each piece's first row, its rows' places in the batch or -1 for padding, and the pipeline's outputs."""
        index, params, before = self._select(tuple(slots[plan.entities].tolist()))
        values, seconds, texts = (part[plan.cells] for part in batch[1:])
        mask = np.isfinite(values) & (plan.places >= 0)[..., None]
        block = Block(before[_CLOCK]["position"], values, mask, seconds, texts)
        for piece, state, outputs in self._pipeline.in_pieces(params, before, block):  # noqa: B007
            yield piece.start, plan.places[piece], outputs
        clock = {"position": block.position + len(values), "seconds": seconds[-1], "values": values[-1]}
        self._put(index, state | {_CLOCK: clock}, before)

    def run(
        self,
        entities: Sequence[str],
        batch: RowBatch,
        may_repeat: np.ndarray | bool = False,
        is_last: bool = False,
        advance: Callable[[float], None] = lambda rows: None,
    ) -> Scored:
        """Score at least one next row of each entity. `may_repeat` marks the rows whose exact copies count once.

        `is_last` says that no state is needed afterwards, which lets entities of unlike lengths share a block.
        """
        require_not_forked(JAX)
        slots, clock, given = np.array([self.slots[name] for name in entities]), self._state[_CLOCK], batch.counts
        clock["count"][slots] += given
        batch, place = regularise(batch, self._interval, (clock["seconds"][slots], clock["values"][slots]), may_repeat)
        gathering = Gathering(batch, self.fleet.targets, self._columns)
        for plan in plan_blocks(batch.counts, np.isnan(batch.seconds), batch.values.shape[1], may_pad=is_last):
            for first, places, block in self._run_block(batch, slots, plan):
                advance(gathering.put(plan.entities, plan.done + first, places, block))
        return gathering.scored(self.fleet.settings.threshold.alert_on, given, place)

"""The states behind a run's records. They mostly fall between two frames, so they are taken as they occur."""

from msgspec import UNSET

from evengrid_grid.arrays import first_worst
from evengrid_grid.assess import worst_conductor
from evengrid_grid.state import BusVoltage, Peak, State
from evengrid_grid.totals import NEW_EXTREME
from evengrid_plant.observing import state_of
from evengrid_plant.physics import Physics


class WorstStates:
    """Keeps the states of the highest loading, and of the lowest and the highest voltage."""

    def __init__(self, physics: Physics) -> None:
        self.peak_since_replay: Peak | None = None
        """The highest loading since the scenario was last replayed, or None if it never was."""
        self.states: list[State] = []
        """The states in the order of time. One that holds several records is listed once."""
        self._physics = physics
        self._records: tuple[Peak | BusVoltage | None, ...] = ()
        self._by_record: dict[Peak | BusVoltage, State] = {}

    def note_step(self) -> None:
        """Take the present state if the step that was just counted has set a record."""
        totals = self._physics.totals
        if (records := (totals.peak, totals.lowest, totals.highest)) != self._records:
            self._records = records
            state = state_of(self._physics, totals.t_s)
            self._by_record = {each: self._by_record.get(each, state) for each in records if each}
            distinct = {id(each): each for each in self._by_record.values()}
            self.states = sorted(distinct.values(), key=lambda each: each.t_s)
        if self.peak_since_replay and (now := self._loading_now()):
            is_higher = now.loading > self.peak_since_replay.loading + NEW_EXTREME
            self.peak_since_replay = now if is_higher else self.peak_since_replay

    def note_replay(self) -> None:
        self.peak_since_replay = self._loading_now()

    def _loading_now(self) -> Peak | None:
        physics = self._physics
        measured = physics.engine.measure()
        if not len(measured.loading):
            return None
        line = first_worst(measured.loading)
        return Peak(
            loading=float(measured.loading.max()),
            line=physics.network.line_names[line],
            t_s=round(physics.totals.t_s, 6),
            conductor=(measured.phases and worst_conductor(measured.phases.loadings[line])) or UNSET,
        )

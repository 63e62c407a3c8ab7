"""A site in motion: its devices learn what they deliver, and each dark island has its reason."""

import numpy as np

from evengrid_grid.arrays import Flags, Vector
from evengrid_grid.limits import excess_kw
from evengrid_grid.notes import listed
from evengrid_grid.schema.forest import Forest
from evengrid_grid.totals import TimeStep
from evengrid_plant.engines.engine import Collapse, Engine, Injections
from evengrid_plant.notices import Notify
from evengrid_plant.physics import Physics
from evengrid_plant.site.equipment import SiteEquipment


class SitePhysics(Physics):
    equipment: SiteEquipment

    def __init__(self, equipment: SiteEquipment, engine: Engine, notify: Notify) -> None:
        self._has_tried_restart = False
        """Nothing has changed since, so another try would fail too."""
        equipment.take_islands(equipment.forest())
        equipment.settle()
        super().__init__(equipment, engine, notify)

    @property
    def steady_for_s(self) -> float:
        return self.equipment.steady_for_s

    @property
    def output_kw(self) -> Vector:
        return self.equipment.output_kw

    @property
    def dark_reasons(self) -> list[str]:
        reasons = [collapse.reason for collapse in self.collapses.values()]
        gear = self.equipment
        if not self.energised.all():
            unformed = [island for island in self._forest.islands if not gear.forming[island].any()]
            reasons += [self._unformed(island) for island in unformed]
        return reasons

    def _unformed(self, buses: list[int]) -> str:
        names = listed([self.equipment.bus_ids[bus] for bus in sorted(buses)], 4)
        return f"neither the mains nor a forming device is connected to {names}"

    def island_offsets_hz(self) -> list[float]:
        offset_hz = self.engine.measure().offset_hz
        return [offset_hz.item(island[0]) for island in self._forest.islands if self.energised[island[0]]]

    def advance(self, span_s: float) -> None:
        was_moving = not self.engine.at_rest
        super().advance(span_s)
        if was_moving and self.equipment.at_rest:  # else the `take_changes` that follows sees to it
            self.equipment.take_measurement(self.engine.measure(), self.energised)

    def take_changes(self) -> set[int]:
        gear = self.equipment
        if gear.disturbed or gear.rewired or gear.redispatched:
            self._has_tried_restart = False
        return super().take_changes()

    @property
    def _awaits_restart(self) -> bool:
        return bool(self.collapses) and not self._has_tried_restart

    def _injections(self) -> Injections:
        gear = self.equipment
        return Injections(
            p_kw=gear.injected_kw - gear.load_kw,
            q_kvar=gear.injected_kvar - gear.load_kvar,
            formers=gear.formers,
        )

    def _took_changes(self) -> None:
        self.equipment.take_measurement(self.engine.measure(), self.energised)
        super()._took_changes()

    def _add_to_totals(self, step_s: float, loading: Vector) -> None:
        gear = self.equipment
        measured = self.engine.measure()
        offsets_hz = measured.offset_hz * self.energised
        step = TimeStep(
            loading=loading,
            controllable=self.controllable,
            dark_buses=len(self.energised) - int(np.count_nonzero(self.energised)),
            offset_hz=offsets_hz.item(np.abs(offsets_hz).argmax()),
            voltage_pu=measured.voltage_pu,
            mains_excess_kw=sum(
                [
                    excess_kw(each.delivered.p_kw, min_kw=each.offer.min_kw, max_kw=each.offer.max_kw)
                    for each in gear.mains
                ],
                0.0,
            ),
            losses_kw=measured.losses_kw,
            curtailed_kw=float(gear.curtailed_kw.sum()),
        )
        self.totals.add(step, step_s, speed_up=gear.clock.speed_up)

    def _new_forest(self) -> Forest:
        forest = super()._new_forest()
        self.equipment.take_islands(forest)
        return forest

    def _rewire(self, *, restart: bool) -> None:
        self._has_tried_restart |= restart
        super()._rewire(restart=restart)

    def _restart(self, island: list[int]) -> bool:
        self.equipment.settle(island)  # in the dark, a device has no power to come down from
        return super()._restart(island)

    def _go_dark(self, collapse: Collapse) -> None:
        self._has_tried_restart = False
        super()._go_dark(collapse)

    def _tell_of_darkness(self, was_energised: Flags) -> None:
        gone = np.flatnonzero(was_energised & ~self.energised).tolist()
        for number in sorted(set(self._island_of[gone].tolist())):
            island = self._forest.islands[number]
            if not self.equipment.forming[island].any():
                self._notify("fault", self._unformed(island))
        super()._tell_of_darkness(was_energised)

"""A site at rest, whose devices can be set and whose meters can be read without time passing."""

from collections.abc import Mapping

from evengrid_grid.devices.parts import SiteDevice
from evengrid_grid.fields import Quantity
from evengrid_grid.numeric import Span
from evengrid_grid.points import SitePoint, site_point
from evengrid_grid.schema.scenario import Target
from evengrid_grid.schema.site import Site
from evengrid_grid.state import DeviceSetPoint, State
from evengrid_plant.engines.choice import engine_for
from evengrid_plant.engines.engine import Measurement
from evengrid_plant.site.equipment import SiteEquipment
from evengrid_plant.site.observing import site_snapshot_of
from evengrid_plant.site.physics import SitePhysics


class SteadySite:
    """Change `gear` as needed, and then call `settle`."""

    physics: SitePhysics
    measured: Measurement

    def __init__(self, site: Site) -> None:
        self.site = site
        self.gear = SiteEquipment(site)
        self._engine = engine_for(site)

    def settle(self) -> Measurement:
        self.gear.rewired = True
        self.physics = SitePhysics(self.gear, self._engine, notify=lambda kind, text: None)
        self.measured = self._engine.measure()
        return self.measured

    def ask(self, setpoints: Mapping[str, DeviceSetPoint]) -> None:
        for name, setpoint in setpoints.items():
            self.gear.by_id[name].asked = setpoint

    def point(self) -> SitePoint:
        return site_point(self.site, site_snapshot_of(self.physics, 0.0))

    def restore(self, snapshot: State) -> None:
        """Take a snapshot's loads, breakers, and devices' ranges and wishes, but none of its set-points."""
        gear = self.gear
        ac = snapshot.ac
        assert ac
        gear.closed[:] = snapshot.closed
        for i in range(len(gear.bus_ids)):
            if snapshot.energised[i] or snapshot.loads_kw[i]:
                gear.load_kw[i] = snapshot.loads_kw[i]
                gear.load_kvar[i] = ac.loads_kvar[i]
        for part, reading in zip(self.site.devices, ac.devices, strict=True):
            self.offer(
                part,
                range_kw=Span(low=reading.min_kw, high=reading.max_kw),
                wish_kva=complex(reading.wish_kw, reading.wish_kvar),
                soc=reading.soc or 0.0,
                voltage_pu=ac.voltages_pu[gear.index[part.bus]] if reading.forming else None,
                online=reading.online,
            )

    def offer(
        self,
        part: SiteDevice,
        *,
        range_kw: Span,
        wish_kva: complex,
        soc: float,
        voltage_pu: float | None,
        online: bool,
    ) -> None:
        """Have a device offer just this, whatever its kind."""
        values: dict[Quantity, float] = {
            "available_kw": wish_kva.real,
            "demand_kw": -wish_kva.real,
            "floor_kw": -range_kw.high,
            "soc": soc,
            "min_kw": range_kw.low,
            "max_kw": range_kw.high,
            "schedule_kw": wish_kva.real,
            "schedule_kvar": wish_kva.imag,
            "max_import_kw": range_kw.high,
            "max_export_kw": -range_kw.low,
        }
        if voltage_pu is not None:
            values["voltage_pu"] = voltage_pu
        target = Target(device=part.id)
        for quantity in values:
            if quantity in part.quantities:
                self.gear.set_value(target, quantity, values[quantity])
        self.gear.set_online(target, online=online)

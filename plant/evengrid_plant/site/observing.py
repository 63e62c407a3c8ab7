"""What a site adds to the plant as operators see it."""

from msgspec.structs import replace

from evengrid_grid.state import AcState, AcTotals, State
from evengrid_plant.observing import snapshot_of
from evengrid_plant.site.physics import SitePhysics


def site_snapshot_of(physics: SitePhysics, t_s: float) -> State:
    return replace(snapshot_of(physics, t_s), ac=_ac_snapshot_of(physics))


def _ac_snapshot_of(physics: SitePhysics) -> AcState:
    gear = physics.equipment
    measured = physics.engine.measure()
    return AcState(
        loadings=measured.loading.tolist(),
        flows_kvar=(measured.from_end.q_kvar + 0.0).tolist(),
        currents_a=(measured.from_end.current_pu * gear.from_rated_a).tolist(),
        voltages_pu=measured.voltage_pu.tolist(),
        loads_kvar=gear.load_kvar.tolist(),
        devices=[device.reading() for device in gear.by_id.values()],
        losses_kw=measured.losses_kw,
    )


def ac_totals_of(physics: SitePhysics) -> AcTotals:  # LEGACY: use Plant.ac_totals
    return physics.totals.ac_totals(voltage_collapse="voltage" in physics.past_collapses)

"""What a site adds to the plant as operators see it."""

import numpy as np
from msgspec.structs import replace

from evengrid_broker.protocol.telemetry import AcSummary
from evengrid_grid.state import AcState, AcTotals, State
from evengrid_plant.observing import snapshot_of
from evengrid_plant.site.physics import SitePhysics
from evengrid_plant.site.record import losses_kw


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
        losses_kw=losses_kw(measured),
    )


def ac_totals_of(physics: SitePhysics) -> AcTotals:
    return physics.site_record.totals(voltage_collapse="voltage" in physics.past_collapses)


def ac_state_of(physics: SitePhysics) -> AcSummary:
    gear = physics.equipment
    measured = physics.engine.measure()
    excess_pu = physics.site_record.excess_pu(measured, physics.energised)
    outside = sorted(np.flatnonzero(excess_pu).tolist(), key=lambda bus: -excess_pu[bus])
    lit = np.flatnonzero(physics.energised).tolist()
    devices = {name: device.reading() for name, device in gear.by_id.items()}
    loads = [each for name, each in devices.items() if each.kind == "load" and gear.by_id[name].lit]
    return AcSummary(
        voltages_pu={gear.bus_ids[bus]: measured.voltage_pu.item(bus) for bus in lit},
        out_of_band=[gear.bus_ids[bus] for bus in outside],
        beyond_limits=physics.site_record.beyond_limits,
        dark_reasons=physics.dark_reasons,
        devices=devices,
        losses_kw=losses_kw(measured),
        curtailed_kw=float(gear.curtailed_kw.sum()),
        dimmed_kw=sum([each.withheld_kw for each in loads], 0.0),
        totals=ac_totals_of(physics),
        nominal_frequency_hz=gear.grid.frequency_hz,
    )

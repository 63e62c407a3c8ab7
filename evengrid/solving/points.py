"""A snapshot of the plant as an operating point, in either format."""

from dataclasses import dataclass, field
from typing import Any

from evengrid_broker.protocol.messages import DeviceReading
from evengrid_broker.protocol.telemetry import Snapshot
from evengrid_grid.model.formats import AnyGrid
from evengrid_grid.model.grid import Grid
from evengrid_grid.model.site.limits import excess_pu, is_alarming, is_beyond
from evengrid_grid.model.site.site import Site
from evengrid_grid.model.steady_state import OVERLOAD, LineFlow, OperatingPoint
from evengrid_grid.notes import listed


@dataclass(frozen=True)
class SitePoint(OperatingPoint):
    """A site at one instant. Loadings are of current. `setpoints_kw` and `outputs_kw` are sums by bus."""

    grid: Site = field(repr=False)
    devices: dict[str, DeviceReading]
    voltages_pu: dict[str, float]
    """0 where it is dark."""
    flows_kvar: list[float]
    """Like `currents_a`: one for each of `lines`, at its from end."""
    currents_a: list[float]
    losses_kw: float
    dark: list[str]

    @property
    def out_of_band(self) -> list[str]:
        """The live buses outside their voltage band, the furthest first."""
        pairs = zip(self.voltages_pu.items(), self.grid.bands_pu, strict=True)
        excesses_pu = {bus: excess_pu(voltage_pu, band) for (bus, voltage_pu), band in pairs if voltage_pu}
        return sorted(filter(excesses_pu.get, excesses_pu), key=lambda bus: -excesses_pu[bus])

    @property
    def beyond_limits(self) -> list[str]:
        """The mains connections that import or export more than they may."""
        return [
            name
            for name, each in self.devices.items()
            if each.kind == "grid" and is_beyond(each.p_kw, min_kw=each.min_kw, max_kw=each.max_kw)
        ]

    @property
    def is_frequency_alarming(self) -> bool:
        return is_alarming(self.frequency_offset_hz, nominal_hz=self.grid.frequency_hz)

    @property
    def unrated(self) -> list[str]:
        """The closed lines that may be overloaded unseen."""
        return [
            flow.name
            for line, flow in zip(self.grid.lines, self.lines, strict=True)
            if line.unrated and flow.closed
        ]

    @property
    def curtailed_kw(self) -> float:
        return self._withheld_kw("pv")

    @property
    def dimmed_kw(self) -> float:
        return self._withheld_kw("load")

    @property
    def cost_per_h(self) -> float:
        """Of all the moves from the devices' wishes, at each device's `cost`."""
        live = (
            part for part in self.grid.devices if self.voltages_pu[part.bus] and self.devices[part.id].online
        )
        return sum(
            [
                part.cost_per_kwh * abs(self.devices[part.id].p_kw - self.devices[part.id].wish_kw)
                for part in live
                if part.kind != "grid"
            ],
            0.0,
        )

    def _withheld_kw(self, kind: str) -> float:
        live = (part.id for part in self.grid.devices if part.kind == kind and self.voltages_pu[part.bus])
        return sum([self.devices[name].withheld_kw for name in live], 0.0)

    @property
    def violations(self) -> list[str]:
        """All that is wrong, in words, the gravest first. Empty for a healthy site."""
        found = []
        if self.dark:
            found.append(f"dark: {listed(self.dark)}")
        overloaded = sorted(
            (line for line in self.lines if line.loading > OVERLOAD), key=lambda line: -line.loading
        )
        if overloaded:
            found.append(
                f"overloaded: {listed([f'{line.name} at {line.loading:.4f}' for line in overloaded], 5)}"
            )
        if outside := [f"{bus} at {self.voltages_pu[bus]:.4f} pu" for bus in self.out_of_band]:
            found.append(f"outside the voltage band: {listed(outside, 5)}")
        for name in self.beyond_limits:
            mains = self.devices[name]
            verb = "imports" if mains.p_kw > 0 else "exports"
            limit_kw = mains.max_kw if mains.p_kw > 0 else mains.min_kw
            found.append(f"{name} {verb} {abs(mains.p_kw):.2f} kW, beyond its limit of {abs(limit_kw):g}")
        if self.is_frequency_alarming:
            found.append(f"the frequency is {self.grid.frequency_hz + self.frequency_offset_hz:.2f} Hz")
        return found

    def as_json(self) -> dict[str, Any]:
        data = super().as_json()
        for line, flow_kvar, current_a in zip(data["lines"], self.flows_kvar, self.currents_a, strict=True):
            line |= {"flow_kvar": flow_kvar, "current_a": current_a}
        if len(self.dark) == len(self.voltages_pu):
            data |= ALL_DARK
        return data | {
            "devices": {name: _device_json(each) for name, each in self.devices.items()},
            "voltages_pu": self.voltages_pu,
            "losses_kw": self.losses_kw,
            "curtailed_kw": self.curtailed_kw,
            "dimmed_kw": self.dimmed_kw,
            "cost_per_h": self.cost_per_h,
            "out_of_band": self.out_of_band,
            "beyond_limits": self.beyond_limits,
            "unrated": self.unrated,
            "left_out": list(self.grid.left_out),
            "dark": self.dark,
            "violations": self.violations,
        }


ALL_DARK = {"worst_loading": None, "max_loading": None, "max_line": None, "frequency_offset_hz": None}
"""A dark grid carries nothing, and that must not read as a good result."""


def _device_json(reading: DeviceReading) -> dict[str, Any]:
    keys = ["kind", "online", "forming", "p_kw", "q_kvar"]
    if reading.kind != "grid":
        keys += ["setpoint_kw", "setpoint_kvar", "wish_kw", "soc", "deferred_kwh"]
    return {key: getattr(reading, key) for key in keys if getattr(reading, key) is not None}


def loadings_of(grid: AnyGrid, snapshot: Snapshot) -> list[float]:
    """By line."""
    if snapshot.ac:
        return snapshot.ac.loadings
    assert isinstance(grid, Grid)
    return [line.loading(flow_kw) for line, flow_kw in zip(grid.lines, snapshot.flows_kw, strict=True)]


def worst_loading(grid: AnyGrid, snapshot: Snapshot, *, controllable: bool = True) -> float:
    rows = zip(loadings_of(grid, snapshot), snapshot.controllable, strict=True)
    return max((loading for loading, free in rows if free == controllable), default=0.0)


def operating_point(grid: AnyGrid, snapshot: Snapshot) -> OperatingPoint:
    """For a site, a `SitePoint`."""
    if isinstance(grid, Site):
        return site_point(grid, snapshot)
    redispatch_kw = 0.0
    for i, bus in enumerate(grid.buses):
        if bus.supplier and snapshot.supplying[i] and not bus.supplier.external:
            schedule_kw = min(max(bus.supplier.p_kw, snapshot.min_kw[i]), snapshot.max_kw[i])
            redispatch_kw += abs(snapshot.setpoints_kw[i] - schedule_kw)
    return _point(grid, snapshot, redispatch_kw=redispatch_kw)


def site_point(site: Site, snapshot: Snapshot) -> SitePoint:
    ac = snapshot.ac
    assert ac
    movable = [each for each in ac.devices if each.online and each.kind != "grid"]
    point = _point(
        site, snapshot, redispatch_kw=sum([abs(each.setpoint_kw - each.wish_kw) for each in movable], 0.0)
    )
    return SitePoint(
        **vars(point),
        grid=site,
        devices={part.id: reading for part, reading in zip(site.devices, ac.devices, strict=True)},
        voltages_pu={bus.id: voltage_pu for bus, voltage_pu in zip(site.buses, ac.voltages_pu, strict=True)},
        flows_kvar=ac.flows_kvar,
        currents_a=ac.currents_a,
        losses_kw=ac.losses_kw,
        dark=[bus.id for bus, lit in zip(site.buses, snapshot.energised, strict=True) if not lit],
    )


def _point(grid: AnyGrid, snapshot: Snapshot, *, redispatch_kw: float) -> OperatingPoint:
    loadings = loadings_of(grid, snapshot)
    capacities_kw = grid.capacities_kw
    lines = [
        LineFlow(
            from_bus=line.from_bus,
            to_bus=line.to_bus,
            flow_kw=snapshot.flows_kw[k],
            capacity_kw=capacities_kw[k],
            loading=loadings[k],
            controllable=snapshot.controllable[k],
            closed=snapshot.closed[k],
        )
        for k, line in enumerate(grid.lines)
    ]
    supplying = {bus.id: i for i, bus in enumerate(grid.buses) if snapshot.supplying[i]}
    offsets_hz = [
        snapshot.frequencies_hz[i] - grid.frequency_hz for i in supplying.values() if snapshot.energised[i]
    ]
    return OperatingPoint(
        setpoints_kw={bus: snapshot.setpoints_kw[i] for bus, i in supplying.items()},
        outputs_kw={bus: snapshot.outputs_kw[i] for bus, i in supplying.items()},
        lines=lines,
        frequency_offset_hz=max(offsets_hz, key=abs, default=0.0),
        redispatch_kw=redispatch_kw,
    )

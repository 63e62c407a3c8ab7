"""The metrics that a site adds: voltages, currents, devices, and what is outside its limits."""

from collections.abc import Callable, Iterator, Sequence

from prometheus_client.core import Metric

from evengrid.dashboard.metric_families import Families
from evengrid.dashboard.site_view import findings_of
from evengrid_broker.protocol.telemetry import Summary
from evengrid_grid.schema.site import Site
from evengrid_grid.state import AcState, DeviceReading, State


def site_metrics(site: Site, plant: State, state: Summary) -> Iterator[Metric]:
    assert plant.ac
    family = Families(site.name)
    yield from _network(family, site, plant.ac)
    yield from _devices(family, site, plant.ac, dark=set(state.dark))
    yield from _health(family, site, plant, state)


def _network(family: Families, site: Site, ac: AcState) -> Iterator[Metric]:
    def by_bus(name: str, text: str, values: Sequence[float], *, unread: Sequence[int] = ()) -> Metric:
        buses = [(bus.id,) for bus in site.buses]
        return family(name, text, {bus: values[i] for i, bus in enumerate(buses) if i not in unread}, ["bus"])

    def by_line(name: str, text: str, values: Sequence[float], *, unread: Sequence[int] = ()) -> Metric:
        lines = [(line.from_bus, line.to_bus) for line in site.lines]
        return family(
            name, text, {line: values[k] for k, line in enumerate(lines) if k not in unread}, ["from", "to"]
        )

    bands_pu = site.bands_pu
    yield by_bus("voltage_pu", "0 where it is dark.", ac.voltages_pu, unread=ac.gaps.buses)
    yield by_bus("voltage_band_low_pu", "The lowest voltage allowed.", [band.low for band in bands_pu])
    yield by_bus("voltage_band_high_pu", "The highest voltage allowed.", [band.high for band in bands_pu])
    yield by_line("line_current_a", "At the from end.", ac.currents_a, unread=ac.gaps.lines)
    yield by_line("line_rating_a", "At the from end.", [each.from_rated_a for each in site.circuits])
    yield family("losses_kw", "In the lines and transformers.", ac.losses_kw)


def _devices(family: Families, site: Site, ac: AcState, *, dark: set[str]) -> Iterator[Metric]:
    devices = [
        each for n, each in enumerate(zip(site.devices, ac.devices, strict=True)) if n not in ac.gaps.devices
    ]

    def by_device(
        name: str, text: str, value_of: Callable[[DeviceReading], float | None], *, in_the_dark: bool = True
    ) -> Metric:
        values = {
            (part.id, part.bus, part.kind): value_of(reading)
            for part, reading in devices
            if in_the_dark or part.bus not in dark
        }
        return family(f"device_{name}", text, values, ["device", "bus", "kind"])

    def planned(field: str) -> Callable[[DeviceReading], float | None]:
        """The mains follows no plan."""
        return lambda each: None if each.kind == "grid" else getattr(each, field)

    def withheld(kind: str) -> Callable[[DeviceReading], float | None]:
        return lambda each: each.withheld_kw if each.kind == kind else None

    yield by_device("online", "1 while it is switched on.", lambda each: each.online)
    yield by_device("p_kw", "Positive into the grid.", lambda each: each.p_kw)
    yield by_device("q_kvar", "Positive raises the voltage.", lambda each: each.q_kvar)
    yield by_device("setpoint_kw", "What it is heading for.", planned("setpoint_kw"))
    yield by_device("setpoint_kvar", "What it is heading for.", planned("setpoint_kvar"))
    yield by_device("wish_kw", "What it would do unasked.", planned("wish_kw"))
    yield by_device("soc", "A battery's charge, from 0 to 1.", lambda each: each.soc)
    yield by_device("curtailed_kw", "The sun that live PV leaves unused.", withheld("pv"), in_the_dark=False)
    yield by_device("dimmed_kw", "What a live load is denied.", withheld("load"), in_the_dark=False)
    yield by_device("deferred_kwh", "What a load has to catch up on.", lambda each: each.deferred_kwh)


def _health(family: Families, site: Site, plant: State, state: Summary) -> Iterator[Metric]:
    assert state.ac
    findings = findings_of(site, plant, dark_reasons=[])
    counts = {
        ("dark",): len(state.dark),
        ("overload",): len(findings.overloaded),
        ("voltage",): len(findings.out_of_band),
        ("mains_limit",): len(findings.beyond_limits),
        ("frequency",): findings.frequency_alarming,
        ("stuck",): len(state.devices_stuck),
    }
    if gateways := state.ac.gateways:
        counts |= {
            ("unread",): sum(gap.is_fault for gap in gateways.missing),
            ("trouble",): len(gateways.troubles),
        }
    yield family("violations", "Buses, lines or devices that are outside their limits.", counts, ["kind"])
    totals = state.ac.totals
    spans_s = {
        ("dark",): totals.dark_s,
        ("overload",): totals.overloaded_s,
        ("voltage",): totals.voltage_violated_s,
        ("mains_limit",): totals.beyond_limits_s,
    }
    yield family("violation_seconds_total", "Time spent with such a violation.", spans_s, ["kind"])
    yield family("curtailed_kwh_total", "By the site's own clock.", totals.curtailed_kwh)
    yield family("losses_kwh_total", "By the site's own clock.", totals.losses_kwh)

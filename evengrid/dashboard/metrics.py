"""Prometheus metrics, worked out when they are scraped. docs/dashboard.md lists them."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from evengrid.dashboard.live import LiveGrid
from evengrid.dashboard.payloads import OptimalDispatch
from evengrid.dashboard.recorded import RecordedRun
from evengrid.dashboard.view import car_findings
from evengrid_broker.protocol.telemetry import AcSummary, Summary
from evengrid_grid.assess import Assessment
from evengrid_grid.measures import measured
from evengrid_grid.phases import CONDUCTORS, PHASES
from evengrid_grid.state import AcState, PhaseState, Role, State, Unread

Values = Mapping[Any, float | None] | float | None
"""One value, or one for each tuple of label values. None is left out."""
_CAR_METRICS = {
    "charger_offered_a": "The current that a car may take on each phase.",
    "charger_missed_kwh": "What its cars have left without.",
    "car_wanted_kwh": "What the car that is plugged in wants in all.",
    "car_delivered_kwh": "What it has had so far.",
    "car_short_kwh": "What it is expected to lack at its departure.",
    "car_leaves_in_seconds": "By the site's own clock.",
}


class GridMetrics(Collector):
    """While the data is stale, the grid's series are absent, not frozen at their last value."""

    def __init__(self, source: LiveGrid | RecordedRun) -> None:
        self._source = source
        self._network = source.network

    def collect(self) -> Iterator[Metric]:
        family = self._family
        live = self._source if isinstance(self._source, LiveGrid) else None
        fresh = live is not None and live.stale_reason is None
        yield family("plant_up", "1 while the plant is heard from.", fresh)
        if not live:
            return
        yield family("broker_connected", "1 while the dashboard has its broker.", live.connected)
        heard = {(kind,): count for kind, count in live.heard.items()}
        yield family("dashboard_messages_total", "Messages that the dashboard took in.", heard, ["kind"])
        found = live.assessment
        summary = live.summary
        if not (fresh and found and summary and live.moment):
            return
        yield from self._power(found, summary, live.moment.optimum)
        yield from self._traffic(live, summary)
        if found.state.ac:
            yield from self._voltages_and_currents(found.state.ac)
        if phases := found.state.phases:
            yield from self._by_conductor(phases, found.state.gaps)
        for measure, value in measured(found).items():
            yield family(measure.key, measure.description, value)
        if summary.ac:
            yield from self._devices(found.state)
            yield from self._cars(found.state, live.forecasts_kwh)
            yield from self._violations(found, summary, summary.ac)

    def _family(self, name: str, text: str, values: Values, labels: Iterable[str] = ()) -> Metric:
        kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
        family = kind(f"evengrid_{name}", text, labels=["grid", *labels])
        for names, value in values.items() if isinstance(values, Mapping) else [((), values)]:
            if value is not None:
                family.add_metric([self._network.name, *names], float(value))
        return family

    def _by_bus(self, name: str, text: str, values: Sequence[float], unread: Sequence[int] = ()) -> Metric:
        read = {(bus,): values[i] for i, bus in enumerate(self._network.bus_ids) if i not in unread}
        return self._family(name, text, read, ["bus"])

    def _by_line(self, name: str, text: str, values: Sequence[float], unread: Sequence[int] = ()) -> Metric:
        lines = enumerate(self._network.lines)
        read = {(line.from_bus, line.to_bus): values[k] for k, line in lines if k not in unread}
        return self._family(name, text, read, ["from", "to"])

    def _power(self, found: Assessment, summary: Summary, best: OptimalDispatch | None) -> Iterator[Metric]:
        family = self._family
        yield family("max_loading", "Of all lines; 1 is the rating.", summary.max_loading)
        yield family("worst_loading", "Of the controllable lines; 1 is the rating.", summary.worst_loading)
        other = summary.worst_uncontrollable_loading
        yield family("worst_uncontrollable_loading", "Of the other lines.", other)
        optimum = best.loading if best else None
        yield family("optimum_loading", "The worst loading of the central optimum.", optimum)
        yield family("overloaded_seconds_total", "Time spent in overload.", summary.overloaded_s)
        text = "Flow over capacity; on a site, current over rating."
        yield self._by_line("line_loading", text, found.loadings, found.state.gaps.lines)
        setpoints_kw = {(bus,): kw for bus, kw in summary.setpoints_kw.items()}
        yield family("setpoint_kw", "Of each running supplier.", setpoints_kw, ["bus"])
        yield family("frequency_hz", "Of the island that is furthest from nominal.", summary.frequency_hz)
        yield family("dark_buses", "Buses without power.", len(summary.dark))
        stuck = len(summary.devices_stuck)
        yield family("devices_stuck", "Devices that do not take their set-points.", stuck)
        yield family("loop_found", "1 while the agents hold still for a loop.", bool(summary.loops))
        yield family("plant_lag_seconds", "How far the plant is behind the clock.", summary.lag_s)

    def _traffic(self, live: LiveGrid, summary: Summary) -> Iterator[Metric]:
        family = self._family
        known = live.operator.statuses
        yield family("agents", "One for each bus.", summary.agents)
        yield family("agents_online", "Agents that report.", summary.agents - len(summary.agents_offline))
        # By bus, because a sum would fall whenever one agent restarts.
        statuses = {bus: known[bus] for bus in self._network.bus_ids if bus in known and known[bus].online}
        sent = {(bus,): status.sent for bus, status in statuses.items()}
        yield family("messages_sent_total", "By an agent to its neighbours.", sent, ["bus"])
        received = {(bus,): status.received for bus, status in statuses.items()}
        yield family("messages_received_total", "By an agent, meter readings included.", received, ["bus"])
        drops = {("plant", ""): summary.dropped, ("dashboard", ""): live.operator.gate.dropped}
        drops |= {("agent", bus): status.dropped for bus, status in statuses.items()}
        dropped = {who: sum(reasons.values()) for who, reasons in drops.items()}
        yield family("messages_dropped_total", "Refused, malformed or unsent.", dropped, ["client", "bus"])

    def _voltages_and_currents(self, ac: AcState) -> Iterator[Metric]:
        by_bus = self._by_bus
        bands_pu = self._network.bands_pu
        yield by_bus("voltage_pu", "0 where it is dark.", ac.voltages_pu, ac.gaps.buses)
        yield by_bus("voltage_band_low_pu", "The lowest voltage allowed.", [band.low for band in bands_pu])
        yield by_bus("voltage_band_high_pu", "The highest voltage allowed.", [band.high for band in bands_pu])
        yield self._by_line("line_current_a", "At the from end.", ac.currents_a, ac.gaps.lines)
        ratings_a = [each.from_rated_a for each in self._network.circuits]
        yield self._by_line("line_rating_a", "At the from end.", ratings_a)

    def _by_conductor(self, phases: PhaseState, gaps: Unread) -> Iterator[Metric]:
        network = self._network

        def by_bus(name: str, text: str, rows: Sequence[Sequence[float]], unread: list[int]) -> Metric:
            read = [(bus, rows[i]) for i, bus in enumerate(network.bus_ids) if i not in unread]
            values = {
                (bus, phase): each for bus, row in read for phase, each in zip(PHASES, row, strict=True)
            }
            return self._family(name, text, values, ["bus", "phase"])

        def by_line(name: str, text: str, rows: Sequence[Sequence[float]]) -> Metric:
            values = {
                (line.from_bus, line.to_bus, conductor): each
                for k, line in enumerate(network.lines)
                for conductor, each in zip(CONDUCTORS, rows[k], strict=False)
                if k not in gaps.lines and (conductor != "unbalance" or network.circuits[k].max_unbalance_kva)
            }
            return self._family(name, text, values, ["from", "to", "conductor"])

        yield by_bus(
            "phase_voltage_pu", "To the neutral; 0 where it is dark.", phases.voltages_pu, gaps.buses
        )
        yield by_bus("phase_load_kw", "With a third of the balanced load.", phases.loads_kw, gaps.loads)
        currents_a = [(*row, each_a) for row, each_a in zip(phases.currents_a, phases.neutral_a, strict=True)]
        yield by_line("conductor_current_a", "Of each phase at the from end, and of the neutral.", currents_a)
        yield by_line("conductor_loading", "At the worse end; 1 is the rating.", phases.loadings)
        if factors := phases.unbalance_factors:
            text = "The negative-sequence voltage over the positive-sequence one."
            yield self._by_bus("bus_voltage_unbalance_percent", text, [100 * each for each in factors])

    def _cars(self, state: State, forecasts_kwh: Mapping[str, float]) -> Iterator[Metric]:
        values: dict[str, dict[tuple[str, str], float]] = {name: {} for name in _CAR_METRICS}
        for n, (part, reading) in enumerate(zip(self._network.devices, state.devices, strict=True)):
            car = car_findings(part.id, reading, forecasts_kwh.get(part.id, 0.0))
            if not (car and reading.charging) or n in state.gaps.devices:
                continue
            own = {
                "charger_offered_a": reading.charging.offered_a,
                "charger_missed_kwh": reading.missed_kwh or 0.0,
            }
            if session := reading.charging.present:
                own["car_wanted_kwh"] = session.wanted_kwh
                own["car_delivered_kwh"] = session.delivered_kwh
                own["car_short_kwh"] = car.short_kwh
                own["car_leaves_in_seconds"] = session.leaves_in_s
            for name, value in own.items():
                values[name][part.id, part.bus] = value
        for name, text in _CAR_METRICS.items():
            if values[name]:
                yield self._family(name, text, values[name], ["device", "bus"])

    def _devices(self, state: State) -> Iterator[Metric]:
        network = self._network
        buses = network.device_buses
        read = [n for n in range(len(network.devices)) if n not in state.gaps.devices]
        # The mains follows no set-point.
        dispatched = [n for n in read if network.devices[n].role != "grid"]

        def live(role: Role) -> list[int]:
            return [n for n in read if network.devices[n].role == role and state.energised[buses[n]]]

        def family(name: str, text: str, devices: list[int], field: str = "") -> Metric:
            """The values are the readings' attribute `field`, or else the one called `name`."""
            parts = {n: network.devices[n] for n in devices}
            values = {
                (part.id, part.bus, part.kind): getattr(state.devices[n], field or name)
                for n, part in parts.items()
            }
            return self._family(f"device_{name}", text, values, ["device", "bus", "kind"])

        yield family("online", "1 while it is switched on.", read)
        yield family("p_kw", "Positive into the grid.", read)
        yield family("q_kvar", "Positive raises the voltage.", read)
        yield family("setpoint_kw", "What it is heading for.", dispatched)
        yield family("setpoint_kvar", "What it is heading for.", dispatched)
        yield family("wish_kw", "What it would do unasked.", dispatched)
        yield family("soc", "A battery's charge, from 0 to 1.", read)
        yield family("curtailed_kw", "What live PV, wind or hydro leaves unused.", live("pv"), "withheld_kw")
        yield family("dimmed_kw", "What a live load is denied.", live("load"), "withheld_kw")
        yield family("deferred_kwh", "What a load has to catch up on.", read)

    def _violations(self, found: Assessment, summary: Summary, ac: AcSummary) -> Iterator[Metric]:
        family = self._family
        counts = {
            ("dark",): len(summary.dark),
            ("overload",): len(found.overloaded),
            ("voltage",): len(found.out_of_band),
            ("mains_limit",): len(found.beyond_limits),
            ("frequency",): "frequency out" in found.verdicts,
            ("stuck",): len(summary.devices_stuck),
        }
        if ac.gateways:
            counts["unread",] = sum(gap.is_fault for gap in ac.gateways.missing)
            counts["trouble",] = len(ac.gateways.troubles)
        yield family("violations", "Buses, lines or devices that are outside their limits.", counts, ["kind"])
        spans_s = {
            ("dark",): ac.totals.dark_s,
            ("overload",): ac.totals.overloaded_s,
            ("voltage",): ac.totals.voltage_violated_s,
            ("mains_limit",): ac.totals.beyond_limits_s,
        }
        yield family("violation_seconds_total", "Time spent with such a violation.", spans_s, ["kind"])
        yield family("curtailed_kwh_total", "By the site's own clock.", ac.totals.curtailed_kwh)
        yield family("losses_kwh_total", "By the site's own clock.", ac.totals.losses_kwh)

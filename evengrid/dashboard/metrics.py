"""Prometheus metrics, worked out when they are scraped. docs/dashboard.md lists them."""

from collections.abc import Iterator

from prometheus_client.core import Metric
from prometheus_client.registry import Collector

from evengrid.dashboard.live import LiveGrid
from evengrid.dashboard.metric_families import Families
from evengrid.dashboard.recorded import RecordedRun
from evengrid.dashboard.site_metrics import site_metrics
from evengrid.dashboard.views import Moment
from evengrid_broker.protocol.telemetry import Summary
from evengrid_grid.points import loadings_of
from evengrid_grid.schema.site import Site


class GridMetrics(Collector):
    """While the data is stale, the grid's series are absent, not frozen at their last value."""

    def __init__(self, source: LiveGrid | RecordedRun) -> None:
        self._source = source
        self._grid = source.grid
        self._family = Families(source.grid.name)

    def collect(self) -> Iterator[Metric]:
        live = self._source if isinstance(self._source, LiveGrid) else None
        fresh = live is not None and live.trouble is None
        yield self._family("plant_up", "1 while the plant is heard from.", fresh)
        if not live:
            return
        yield self._family("broker_connected", "1 while the dashboard has its broker.", live.connected)
        heard = {(kind,): count for kind, count in live.heard.items()}
        yield self._family(
            "dashboard_messages_total", "Messages that the dashboard took in.", heard, ["kind"]
        )
        if fresh and live.moment and live.state:
            yield from self._power(live.moment, live.state)
            yield from self._traffic(live, live.state)
            if isinstance(self._grid, Site):
                yield from site_metrics(self._grid, live.moment.plant, live.state)

    def _power(self, moment: Moment, state: Summary) -> Iterator[Metric]:
        family = self._family
        plant = moment.plant
        grid = self._grid
        yield family("max_loading", "Of all lines; 1 is the rating.", state.max_loading)
        yield family("worst_loading", "Of the controllable lines; 1 is the rating.", state.worst_loading)
        yield family(
            "worst_uncontrollable_loading", "Of the other lines.", state.worst_uncontrollable_loading
        )
        best = moment.optimum.loading if moment.optimum else None
        yield family("optimum_loading", "The worst loading of the central optimum.", best)
        yield family("overloaded_seconds_total", "Time spent in overload.", state.overloaded_s)
        loadings = {
            (line.from_bus, line.to_bus): loading
            for k, (line, loading) in enumerate(zip(grid.lines, loadings_of(grid, plant), strict=True))
            if not (plant.ac and k in plant.ac.gaps.lines)
        }
        yield family(
            "line_loading", "Flow over capacity; on a site, current over rating.", loadings, ["from", "to"]
        )
        setpoints_kw = {(bus,): kw for bus, kw in state.setpoints_kw.items()}
        yield family("setpoint_kw", "Of each running supplier.", setpoints_kw, ["bus"])
        yield family("frequency_hz", "Of the island that is furthest from nominal.", state.frequency_hz)
        yield family("dark_buses", "Buses without power.", len(state.dark))
        yield family("devices_stuck", "Devices that do not take their set-points.", len(state.devices_stuck))
        yield family("loop_found", "1 while the agents hold still for a loop.", bool(state.loops))
        yield family("plant_lag_seconds", "How far the plant is behind the clock.", state.lag_s)

    def _traffic(self, live: LiveGrid, state: Summary) -> Iterator[Metric]:
        family = self._family
        known = live.operator.statuses
        yield family("agents", "One for each bus.", state.agents)
        yield family("agents_online", "Agents that report.", state.agents - len(state.agents_offline))
        # By bus, because a sum would fall whenever one agent restarts.
        statuses = {
            bus.id: known[bus.id] for bus in self._grid.buses if bus.id in known and known[bus.id].online
        }
        sent = {(bus,): status.sent for bus, status in statuses.items()}
        yield family("messages_sent_total", "By an agent to its neighbours.", sent, ["bus"])
        received = {(bus,): status.received for bus, status in statuses.items()}
        yield family("messages_received_total", "By an agent, meter readings included.", received, ["bus"])
        drops = {("plant", ""): state.dropped, ("dashboard", ""): live.operator.gate.dropped}
        drops |= {("agent", bus): status.dropped for bus, status in statuses.items()}
        dropped = {who: sum(reasons.values()) for who, reasons in drops.items()}
        yield family("messages_dropped_total", "Refused, malformed or unsent.", dropped, ["client", "bus"])

"""A site's buses and lines, in the keys of its file."""

from collections import Counter
from dataclasses import replace
from typing import Any

from evengrid_grid.numeric import Span
from evengrid_grid.schema.site import Site
from evengrid_importers.live_part import LivePart
from evengrid_importers.naming import safe_id, unused_id
from evengrid_importers.remarks import Remarks
from evengrid_importers.site.stages import stages_of
from evengrid_importers.site.wiring import FusedBus, SourceWiring, Tie
from evengrid_importers.topology import Edge

DEFAULT_BAND_PU = Span(*Site.model_fields["voltage_band_pu"].default)
NO_BAND_PU = Span(low=0.0, high=2.0)
LONGEST_LABEL = 1000


class SiteTopology:
    def __init__(self, live: LivePart, wiring: SourceWiring, remarks: Remarks) -> None:
        self._live = live
        self._wiring = wiring
        self._remarks = remarks
        self._taken = set(live.ids)
        self._buses = {live.ids[bus]: self._bus(bus, fused) for bus, fused in wiring.buses.items()}
        self.lines: list[dict[str, Any]] = []
        self.links: list[Edge] = []
        """One for each line. The stages of a branch share theirs."""
        for tie in wiring.ties:
            self._add_tie(tie)

    def data(self) -> dict[str, Any]:
        """The commonest voltage and band are the site's, so that few buses state their own."""
        buses = list(self._buses.values())
        common = {
            key: Counter(bus[key] for bus in buses).most_common(1)[0][0]
            for key in ("voltage_kv", "voltage_band_pu")
        }
        own = [{key: value for key, value in bus.items() if common.get(key) != value} for bus in buses]
        return common | {"buses": own, "lines": self.lines}

    def _bus(self, bus: int, fused: FusedBus) -> dict[str, Any]:
        name = fused.nodes[0].element.name
        bus_id = self._live.ids[bus]
        lows_pu = [node.min_pu for node in fused.nodes if node.min_pu is not None]
        highs_pu = [node.max_pu for node in fused.nodes if node.max_pu is not None]
        if not (lows_pu and highs_pu):
            low_pu, high_pu = DEFAULT_BAND_PU
            self._remarks.note(
                f"voltage limits that the file leaves open are {low_pu:g} and {high_pu:g} pu", bus_id
            )
        return {
            "id": bus_id,
            "label": "" if name == bus_id else name[:LONGEST_LABEL],
            "load_kw": fused.load_kva.real,
            "load_kvar": fused.load_kva.imag,
            "shunt_kw": fused.shunt_kva.real,
            "shunt_kvar": fused.shunt_kva.imag,
            "voltage_kv": fused.voltage_kv,
            "voltage_band_pu": Span(
                low=max(lows_pu, default=DEFAULT_BAND_PU.low),
                high=min(highs_pu, default=DEFAULT_BAND_PU.high),
            ),
        }

    def _add_tie(self, tie: Tie) -> None:
        link = tie.link
        ids = self._live.ids
        label = " + ".join(str(branch.element) for branch in link.branches)[:LONGEST_LABEL]
        circuit = {
            "start_kv": self._wiring.buses[link.start].voltage_kv,
            "end_kv": self._wiring.buses[link.end].voltage_kv,
            "frequency_hz": self._live.network.frequency_hz,
        }
        stages = stages_of(tie.port, **circuit)
        charged_from = tie.charged_from
        if not link.closed and (len(stages) > 1 or stages[0].end_kva):
            # One breaker cannot part all of this from both ends, so only what it draws is kept.
            stages = stages_of(replace(tie.port, shunt_pu=0j), **circuit)
            if charged_from is not None:
                port = tie.port if charged_from == link.start else tie.port.turned()
                self._add_shunt(ids[charged_from], port.idle_kva)
            charged_from = None
        if len(stages) > 1:
            self._remarks.note("what is neither a cable nor a transformer has a bus inside it", label)
        start = ids[link.start]
        for stage in stages:
            end = ids[link.end] if stage is stages[-1] else self._add_inner_bus(link, stage.end_kv)
            line = {"from": start, "to": end, "label": label, "parallel": tie.port.parallel} | stage.keys
            line["closed"] = link.closed or stage is not stages[0]
            line["unrated"] = tie.unrated
            if charged_from is not None:
                line["breaker_at"] = end if charged_from == link.start else start
            self._add_shunt(start, stage.end_kva)
            self._add_shunt(end, stage.end_kva)
            self.lines.append(line)
            self.links.append(link)
            start = end

    def _add_inner_bus(self, link: Edge, voltage_kv: float) -> str:
        first = link.branches[0]
        bus_id = unused_id(safe_id(f"inside {first.element.label} {first.winding}".strip()), self._taken)
        self._taken.add(bus_id)
        self._buses[bus_id] = {"id": bus_id, "voltage_kv": voltage_kv, "voltage_band_pu": NO_BAND_PU}
        return bus_id

    def _add_shunt(self, bus_id: str, drawn_kva: complex) -> None:
        bus = self._buses[bus_id]
        bus["shunt_kw"] = bus.get("shunt_kw", 0.0) + drawn_kva.real
        bus["shunt_kvar"] = bus.get("shunt_kvar", 0.0) + drawn_kva.imag

"""Every flow and voltage that follows from the readings at hand. The rest stays unknown.

A line's equations carry a reading to its other end. At a bus without a load, the lines and devices add up
to nothing, which gives the one line that has no reading.
"""

from collections import defaultdict, deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from evengrid_broker.protocol.gateways import EndFlow, Voltage
from evengrid_gateway.config import GatewayBus, GatewayConfig
from evengrid_gateway.crossing import Crossing, LineTerminal
from evengrid_gateway.sunspec.readings import RawReading


@dataclass
class Picture:
    """It starts with the readings, and `Estimator.complete` adds the rest."""

    voltages: dict[str, Voltage] = field(default_factory=dict)
    flows: dict[Crossing, dict[str, EndFlow]] = field(default_factory=lambda: defaultdict(dict))
    """By line, and by the bus at each end."""
    delivered_kva: dict[str, complex] = field(default_factory=dict)
    """By each bus at which all devices have a reading."""
    estimated: set[Crossing] = field(default_factory=set)

    def ends(self, crossing: Crossing) -> dict[str, LineTerminal] | None:
        flows = self.flows[crossing]
        return (
            {bus: LineTerminal(flow, self.voltages[bus]) for bus, flow in flows.items()}
            if len(flows) == 2
            else None
        )


def voltage_of(samples: Sequence[RawReading], voltage_kv: float) -> Voltage | None:
    voltages_pu = [each / voltage_kv for sample in samples for each in sample.voltages_kv]
    if not voltages_pu:
        return None
    step_pu = max(sample.step_kv for sample in samples) / voltage_kv
    return Voltage(low_pu=min(voltages_pu), high_pu=max(voltages_pu), step_pu=step_pu)


class StateEstimator:
    def __init__(self, config: GatewayConfig) -> None:
        self.crossings = [
            Crossing(line, config.voltages_kv, frequency_hz=config.frequency_hz)
            for line in config.lines
            if line.closed
        ]
        self.touching: dict[str, dict[str, Crossing]] = {bus: {} for bus in config.voltages_kv}
        """By bus and neighbour."""
        for crossing in self.crossings:
            for bus in (crossing.line.from_bus, crossing.line.to_bus):
                self.touching[bus][crossing.other(bus)] = crossing
        self._buses: Mapping[str, GatewayBus] = {bus.id: bus for bus in config.buses}

    def complete(self, picture: Picture) -> None:
        self._spread(picture, self.crossings)
        # From the far ends inward first: there a sum has few terms, and each is small.
        waiting = deque(reversed([*self._buses]))
        while waiting:
            bus = self._buses.get(waiting.popleft())
            if bus and (crossing := self._add_up(picture, bus)):
                waiting += self._spread(picture, [crossing])

    def _spread(self, picture: Picture, crossings: Sequence[Crossing]) -> list[str]:
        """Returns the buses at which something became known."""
        enlightened = []
        waiting = deque(crossings)
        while waiting:
            crossing = waiting.popleft()
            flows = picture.flows[crossing]
            if len(flows) != 1:
                continue
            ((near, flow),) = flows.items()
            far = crossing.other(near)
            unknown = [bus for bus in (near, far) if bus not in picture.voltages]
            if len(unknown) == 2:
                continue
            if near in unknown:
                picture.voltages[near] = crossing.voltage_behind(near, flow, far=picture.voltages[far])
            end = crossing.across(near, LineTerminal(flow=flow, voltage=picture.voltages[near]))
            flows[far] = end.flow
            picture.voltages.setdefault(far, end.voltage)
            enlightened += [far, *unknown]
            waiting += [each for bus in unknown for each in self.touching[bus].values()]
        return enlightened

    def _add_up(self, picture: Picture, bus: GatewayBus) -> Crossing | None:
        unknown = [each for each in self.touching[bus.id].values() if bus.id not in picture.flows[each]]
        if bus.load != "none" or len(unknown) != 1 or picture.flows[unknown[0]]:
            return None
        left_kva = self.left_over_kva(picture, bus, without=unknown[0])
        if left_kva is None:
            return None
        picture.flows[unknown[0]][bus.id] = EndFlow(p_kw=left_kva.real, q_kvar=left_kva.imag)
        picture.estimated.add(unknown[0])
        return unknown[0]

    def left_over_kva(
        self, picture: Picture, bus: GatewayBus, without: Crossing | None = None
    ) -> complex | None:
        """What its devices deliver and its lines do not take away: its load."""
        taken_kva = self.taken_kva(picture, bus, without)
        delivered_kva = picture.delivered_kva.get(bus.id)
        return None if taken_kva is None or delivered_kva is None else delivered_kva - taken_kva

    def taken_kva(self, picture: Picture, bus: GatewayBus, without: Crossing | None = None) -> complex | None:
        """By its lines and its shunt."""
        flows = [
            picture.flows[each].get(bus.id) for each in self.touching[bus.id].values() if each is not without
        ]
        if None in flows:
            return None
        voltage = picture.voltages.get(bus.id)
        shunt_kva = complex(bus.shunt_kw, bus.shunt_kvar) * (voltage.mean_pu**2 if voltage else 1.0)
        return sum((flow.kva for flow in flows if flow), shunt_kva)

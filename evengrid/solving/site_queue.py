"""The queue of a whole site at many time steps, with each bus's round taken in turn as the agents do."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple, cast

import numpy as np

from evengrid.solving.island import line_parameters_of
from evengrid_grid.arrays import Flags, Vector
from evengrid_grid.charging.claims import Claim
from evengrid_grid.charging.forecast import with_shortfalls
from evengrid_grid.charging.queue import LineRound, allot, within_voltage
from evengrid_grid.charging.rooms import MARGIN, VOLTAGE_MARGIN_PU, QueueLine, supply_kw, supply_room
from evengrid_grid.conductors import Phasors
from evengrid_grid.network import Network
from evengrid_grid.newton.multipliers import Limit
from evengrid_grid.numeric import Num, Span
from evengrid_grid.schema.forest import NO_PARENT, grow_forest
from evengrid_grid.schema.parts import SiteBus
from evengrid_grid.schema.site import Site


class QueueInputs(NamedTuple):
    """What decides the room at each step. Arrays go by step, then by bus or device, and then by phase."""

    firm_kva: Phasors
    """What each bus draws apart from the queue's loads and the device that holds its island."""
    min_kw: Vector
    max_kw: Vector
    """The range of each device, of which those that hold an island count."""
    voltage_pu: Vector
    voltage_room_pu: Vector
    """At the first bus of each feeder, how far the queue's loads may lower its voltages."""


class QueueTree:
    """A site in one switching state. Each live island is rooted at the device that holds its voltage."""

    def __init__(self, network: Network, *, closed: Flags, online: Flags, margin: float = MARGIN) -> None:
        self._network = network
        self._policy = cast(Site, network.grid).policy
        self._margin = margin
        buses = network.device_buses
        parts = network.devices
        sources = [i for i, part in enumerate(parts) if part.can_form and online[i]]
        sources.sort(key=lambda i: parts[i].slack_rank, reverse=True)
        lines = [(k, *ends) for k, ends in enumerate(network.line_ends) if closed[k]]
        self.slacks: dict[int, int] = {}
        """The device that holds each live island, by its bus."""
        for island in map(set, grow_forest(lines, [False] * len(network.buses)).islands):
            self.slacks |= [(buses[i], i) for i in sources if buses[i] in island][:1]
        forest = grow_forest(lines, [bus in self.slacks for bus in range(len(network.buses))])
        self._parent = forest.parent
        self._uplink = forest.uplink
        self._inward = [bus for each in forest.islands if each[0] in self.slacks for bus in reversed(each)]
        self._root = {bus: each[0] for each in forest.islands for bus in each}
        self._order = {bus: i for i, bus in enumerate(self._inward)}
        self._lines = {bus: self._line_of(bus) for bus in self._inward if bus not in self.slacks}

    def _line_of(self, bus: int) -> QueueLine:
        network = self._network
        circuit = network.circuits[self._uplink[bus]]
        is_from_end = network.line_ends[self._uplink[bus]][0] == bus
        own_kv = network.voltages_kv[bus]
        line = line_parameters_of(
            "",
            circuit,
            is_from_end=is_from_end,
            own_kv=own_kv,
            far_kv=network.voltages_kv[self._parent[bus]],
            by_phase=network.is_unbalanced,
        )
        rated_a = circuit.from_rated_a if is_from_end else circuit.to_rated_a
        limit = network.control.limit
        return QueueLine.of(line, voltage_kv=own_kv, rated_a=rated_a, limit=limit, margin=self._margin)

    def voltage_room_pu(self, voltage_pu: Vector, drawn_kw: Vector) -> Vector:
        """`QueueInputs.voltage_room_pu`, from a power flow in which the queue's loads drew this by bus."""
        lowest_pu: Num = self._policy.voltage_aim_pu(Span._make(np.array(self._network.bands_pu).T)).low
        room_pu = voltage_pu - lowest_pu[:, None] - VOLTAGE_MARGIN_PU * self._margin / MARGIN
        drawn_kw = drawn_kw.copy()
        drop_pu = np.zeros_like(room_pu)
        for bus, line in self._lines.items():
            parent = self._parent[bus]
            drop_pu[:, bus] += np.transpose(line.drops_pu(list(drawn_kw[:, bus].T)))
            drop_pu[:, parent] += drop_pu[:, bus]
            drawn_kw[:, parent] += drawn_kw[:, bus]
            room_pu[:, parent] = np.minimum(room_pu[:, parent], room_pu[:, bus])
        found_pu: Vector = room_pu + drop_pu
        return found_pu

    def rooms(self, inputs: QueueInputs) -> "QueueRooms":
        buses = cast(Sequence[SiteBus], self._network.buses)
        shunts_kva = np.array([[complex(bus.shunt_kw, bus.shunt_kvar) / 3] for bus in buses])
        firm_kva = inputs.firm_kva + shunts_kva * inputs.voltage_pu**2
        for bus, line in self._lines.items():
            by_phase = line.at_parent(list(firm_kva[:, bus].T), [0.0] * 3, list(inputs.voltage_pu[:, bus].T))
            firm_kva[:, self._parent[bus]] += np.transpose(by_phase)
        most_kw = {
            bus: supply_kw(
                self._network.devices[i].nameplate(),
                Span._make((inputs.min_kw[:, i], inputs.max_kw[:, i])),
                self._policy,
            )
            for bus, i in self.slacks.items()
        }
        return QueueRooms(inputs, subtree_kva=firm_kva, supply_kw=most_kw)

    def grant(
        self,
        rooms: "QueueRooms",
        row: int,
        claims: Mapping[int, Claim],
        causes: dict[int, Limit] | None = None,
    ) -> dict[int, float]:
        """The power of each device that has a claim at one step. `causes` gets the limit that cut it last."""
        network = self._network
        waiting: dict[int, _Subtree] = defaultdict(_Subtree)
        for device, claim in claims.items():
            if (bus := network.device_buses[device]) in self._order:
                waiting[bus].add([device], [claim])
        granted_kw = dict.fromkeys(claims, 0.0)
        rounds = []
        while waiting:
            bus = min(waiting, key=self._order.__getitem__)
            own = waiting.pop(bus)
            root = self._root[bus]
            slack = network.devices[self.slacks[root]]
            is_mains = slack.role == "grid"
            supply = Limit("import", slack.id) if is_mains else Limit("island", "")
            most_kw = rooms.supply_kw[root].item(row)
            shares = None if is_mains else network.device_shares[self.slacks[root]]
            room = supply_room(
                rooms.subtree_kva[row, root].tolist(),
                most_kw=most_kw,
                island_shares=shares,
                margin=self._margin,
            )
            if (parent := self._parent[bus]) == NO_PARENT:
                powers_kw = allot(with_shortfalls(own.claims, room), room)
                granted_kw.update(zip(own.devices, powers_kw, strict=True))
                if causes is not None:
                    own.blame(causes, powers_kw, supply)
                continue
            passed = LineRound(
                self._lines[bus],
                own.claims,
                rooms.subtree_kva[row, bus].tolist(),
                rooms.inputs.voltage_pu[row, bus].tolist(),
                supply_kw=room.total_kw,
            )
            rounds.append((own.devices, passed))
            sent: Sequence[Claim] = passed.sent_claims
            if parent in self.slacks:
                sent = within_voltage(sent, rooms.inputs.voltage_room_pu[row, bus].tolist())
            if causes is not None:
                own.blame(causes, [each.most_kw for each in sent], Limit("lowest", network.bus_ids[bus]))
                left_kw = room.total_kw - sum([each.most_kw * each.sent_per_kw for each in sent])
                is_supplied = left_kw > max(each.least_kw for each in sent)
                line = Limit("line", network.line_names[self._uplink[bus]])
                own.blame(causes, passed.fitting_kw, line if is_supplied else supply)
            waiting[parent].add(own.devices, sent)
        for devices, passed in reversed(rounds):
            if causes is not None:  # a line that is left with room is not why any behind it waits
                pairs = zip(devices, passed.fitting_kw, strict=True)
                if later := next((causes[i] for i, fitting_kw in pairs if granted_kw[i] < fitting_kw), None):
                    causes |= {i: later for i in devices if i in causes}
            granted_kw.update(zip(devices, passed.checked([granted_kw[i] for i in devices]), strict=True))
        return granted_kw


class QueueRooms(NamedTuple):
    """The inputs, and each subtree's other demand, and what each root may supply."""

    inputs: QueueInputs
    subtree_kva: Phasors
    supply_kw: dict[int, Vector]


class _Subtree:
    """The claims that have reached a bus, and their devices."""

    def __init__(self) -> None:
        self.devices: list[int] = []
        self.claims: list[Claim] = []

    def add(self, devices: Sequence[int], claims: Sequence[Claim]) -> None:
        self.devices += devices
        self.claims += claims

    def blame(self, causes: dict[int, Limit], powers_kw: Sequence[float], limit: Limit) -> None:
        for device, claim, power_kw in zip(self.devices, self.claims, powers_kw, strict=True):
            if power_kw < claim.most_kw:
                causes[device] = limit

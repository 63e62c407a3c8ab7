"""A few agent cores joined by wires that the test controls, and a transcript of what they say.

A message takes one hop of a millisecond. A transcript has a row for each message that carries news, and
shows only the news. Solves are numbered as they appear, so "order 2.1" is sweep 1 of the second solve.
"""

import math
from textwrap import dedent

from evengrid_agents.config import AgentConfig, OwnSupplier
from evengrid_agents.core import AgentCore
from evengrid_agents.journal import Journal
from evengrid_agents.laws.exact.law import ExactLaw
from evengrid_broker.protocol.messages import Inverter, Link, Meter, Sweeps
from evengrid_broker.protocol.wire import as_received

HOP_S = 0.001
METER_EVERY_S = 0.5


class Bus:
    """What the bus's meter shows. Flows are not worked out: its first line takes the balance."""

    def __init__(self, load_kw=0.0, p_kw=None, min_kw=0.0, max_kw=40.0):
        self.load_kw = load_kw
        self.setpoint_kw = p_kw
        self.min_kw = min_kw
        self.max_kw = max_kw


class Wires:
    def __init__(self, buses, lines, law=ExactLaw, puppets=()):
        """`lines` maps "A-B" to a capacity. A puppet has no core; the test speaks for it with `say`."""
        self.buses = buses
        self.now_s = 0.0
        self.count = 0
        self.lost = set()
        """Directions, such as "A>B", in which every message is lost."""
        self.frozen = set()
        self.open = set()
        self.log = []
        self.cores = {
            name: AgentCore(_config(name, bus, lines), law, now_s=0.0, run=1)
            for name, bus in buses.items()
            if name not in puppets
        }
        self._journals = {name: Journal(core.config) for name, core in self.cores.items()}
        self._in_flight = []
        self._said = {}
        self._shown = {}
        self._wake_s = dict.fromkeys(self.cores, math.inf)
        self._read_s = dict.fromkeys(self.cores, -math.inf)
        self._solves = {}
        self._rows = []
        self._seq = 0
        self._puppet_seq = 0

    def change(self, bus, **values):
        vars(self.buses[bus]).update(values)
        self._read_s[bus] = -math.inf

    def switch(self, line, closed):
        (self.open.discard if closed else self.open.add)(frozenset(line.split("-")))
        for bus in line.split("-"):
            self.change(bus)

    def say(self, direction, **sweeps):
        """A puppet with a supplier on its side speaks."""
        sender, receiver = direction.split(">")
        self._puppet_seq += 1
        link = Link(
            v=1,
            run=1,
            seq=self._puppet_seq,
            heard=1,
            hearing=True,
            beta=True,
            phi=0.0,
            sweeps=Sweeps(**sweeps),
        )
        self._send(sender, receiver, link)

    def run(self, span_s=0.05):
        """Returns the transcript of that time."""
        for _ in range(round(span_s / HOP_S)):
            self._hop()
        rows = self._rows
        self._rows = []
        return rows

    def hops(self, count):
        return self.run(count * HOP_S)

    def state(self, bus):
        return self.cores[bus].law.rounds.solve.state

    def setpoints_kw(self):
        return {name: bus.setpoint_kw for name, bus in self.buses.items() if bus.setpoint_kw is not None}

    def meter(self, name):
        bus = self.buses[name]
        neighbours = list(self.cores[name].config.capacities_kw)
        inverter = None
        output_kw = 0.0
        if bus.setpoint_kw is not None:
            output_kw = min(max(bus.setpoint_kw, bus.min_kw), bus.max_kw)
            inverter = Inverter(output_kw, min_kw=bus.min_kw, max_kw=bus.max_kw, droop_kw_per_hz=20.0)
        self._seq += 1
        return Meter(
            v=1,
            run=1,
            seq=self._seq,
            t_s=self.now_s,
            energised=True,
            frequency_hz=50.0,
            load_kw=bus.load_kw,
            output_kw=output_kw,
            flows_kw=dict.fromkeys(neighbours, 0.0) | {neighbours[0]: output_kw - bus.load_kw},
            closed={other: frozenset((name, other)) not in self.open for other in neighbours},
            inverter=inverter,
        )

    def _hop(self):
        self.now_s = round(self.now_s + HOP_S, 6)
        arrived = self._in_flight
        self._in_flight = [post for post in arrived if post[1] in self.frozen]
        for name, core in self.cores.items():
            if name in self.frozen:
                continue
            mail = [(sender, link) for sender, receiver, link in arrived if receiver == name]
            for sender, link in mail:
                core.take_link(self.now_s, sender, link)
            is_read = self.now_s >= self._read_s[name] + METER_EVERY_S
            if is_read:
                self._read_s[name] = self.now_s
                assert core.take_meter(self.now_s, self.meter(name)) is None
            if mail or is_read or self.now_s >= self._wake_s[name]:
                self._step(name, core)

    def _step(self, name, core):
        output = core.step(self.now_s)
        self._wake_s[name] = output.wake_s
        for neighbour, link in output.links:
            self._send(name, neighbour, link)
        if output.setpoint and output.setpoint.setpoint_kw != self.buses[name].setpoint_kw:
            self._rows.append(f"{name}      sets {output.setpoint.setpoint_kw:.4g} kW")
            self.change(name, setpoint_kw=output.setpoint.setpoint_kw)
        entries = self._journals[name].entries(self.now_s, core.status(self.now_s))
        self.log += [(name, entry) for entry in entries]

    def _send(self, sender, receiver, link):
        self.count += 1
        direction = f"{sender}>{receiver}"
        is_lost = direction in self.lost
        phrases = self._phrases(link)
        news = [phrase for phrase in phrases if phrase not in self._said.get(direction, ())]
        ordered = any(phrase.startswith("order") for phrase in self._said.get(direction, ()))
        if ordered and not any(phrase.startswith(("order", "dispatch")) for phrase in news):
            news += [] if link.sweeps and link.sweeps.order else ["no order"]
        if not is_lost:
            self._said[direction] = phrases
            self._in_flight.append((sender, receiver, as_received(link)))
        row = f"{sender} > {receiver}  {', '.join(news)}" + ("  (lost)" if is_lost else "")
        if news and row != self._shown.get(direction):
            self._rows.append(row)
            self._shown[direction] = row

    def _phrases(self, link):
        phrases = [f"run {link.run}"]
        if link.hearing:
            phrases.append(f"hears run {link.heard}")
        if link.lossy:
            phrases.append("asks for repeats")
        if link.probe:
            probe = link.probe
            found = f" names {probe.origin}-{probe.loop_to}" if probe.loop_to else ""
            phrases.append(f"probe {probe.origin}{probe.serial}{found}")
        sweeps = link.sweeps
        if not sweeps:
            return phrases
        phrases.append(f"height {sweeps.height}")
        if sweeps.dispatch:
            export_kw = round(sweeps.dispatch.export_kw, 6) + 0.0
            phrases.append(f"dispatch {self._number(sweeps.dispatch)}: export {export_kw:.4g} kW")
        if sweeps.order:
            phrases.append(f"order {self._number(sweeps.order)}.{sweeps.order.sweep}")
        if sweeps.report and sweeps.report.redo:
            phrases.append(f"redo {self._number(sweeps.report)}" if sweeps.report.solve else "wants a solve")
        elif sweeps.report:
            phrases.append(f"report {self._number(sweeps.report)}.{sweeps.report.sweep}")
        return phrases

    def _number(self, message):
        return self._solves.setdefault(message.solve, len(self._solves) + 1)


def rows(transcript):
    """A transcript as a test writes it, with comments after #."""
    bare = (row.partition("#")[0].rstrip() for row in dedent(transcript).splitlines())
    return [row for row in bare if row]


def _config(name, bus, lines):
    capacities_kw = {}
    for line, capacity_kw in lines.items():
        start, end = line.split("-")
        if name in (start, end):
            capacities_kw[end if name == start else start] = capacity_kw
    return AgentConfig(
        format=1,
        grid="bench",
        bus=name,
        capacities_kw=capacities_kw,
        supplier=None if bus.setpoint_kw is None else OwnSupplier(p_kw=bus.setpoint_kw, droop_kw_per_hz=20.0),
        law="test",
        frequency_hz=50.0,
        frequency_band_hz=0.0,
        limit=None,
        k_phi=200.0,
        k_p=10.0,
        k_p_gamma=10.0,
        k_frequency=1.0,
        interval_s=0.02,
        heartbeat_s=1.0,
    )

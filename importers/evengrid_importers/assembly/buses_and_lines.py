"""A site's buses and lines, in the keys of its file."""

import math
from collections import Counter
from dataclasses import replace
from typing import Any, NamedTuple

from evengrid_grid.fields import PHASE_LOADS_KVAR, PHASE_LOADS_KW
from evengrid_grid.numeric import Span
from evengrid_grid.phases import PHASES
from evengrid_grid.schema.site import Site
from evengrid_importers.assembly.circuits import FusedBus, LinkCircuit, SiteCircuits
from evengrid_importers.assembly.energised import LivePart
from evengrid_importers.assembly.topology import Edge, safe_id, unused_id
from evengrid_importers.parsed.network import GroupedNotes
from evengrid_importers.parsed.two_port import TRANSPARENT_GROUP, TwoPort, base_ohm, kva_of

RATIO_STAGE_SHARE = 1e-4
"""The share of a branch's impedance that goes to a stage which exists only for its ratio."""
_ROUNDING = 1e-9


class Stage(NamedTuple):
    keys: dict[str, float]
    """The keys of the stage's line in a site's file."""
    end_kv: float
    end_kva: complex = 0j
    """A shunt that the line cannot hold, for each of its two buses."""


def stages_of(port: TwoPort, *, start_kv: float, end_kv: float, frequency_hz: float) -> list[Stage]:
    """A rated circuit without negative resistance as a site's lines in series.

    Most circuits are one cable or one transformer. A site has no transformer between equal voltages, and
    none with a negative reactance or with capacitance, so those become several stages with a bus between.
    """
    if math.isclose(start_kv, end_kv):
        inner_kv = start_kv / 2
        has_core = port.shunt_pu.imag < 0 or not math.isclose(port.start_rated_pu, port.end_rated_pu)
        is_transformer = has_core and _nameplate(port, start_kv=inner_kv, end_kv=end_kv) is not None
        if math.isclose(port.ratio, 1) and not is_transformer:
            return [_cable(port, end_kv, frequency_hz)]
    elif keys := _nameplate(port, start_kv=start_kv, end_kv=end_kv):
        return [Stage(keys, end_kv)]
    else:
        inner_kv = end_kv
    assert port.rated_kva
    inner_rated_pu = port.start_rated_pu / port.ratio
    # Within 100% of short-circuit voltage, however high the rating.
    share_pu = RATIO_STAGE_SHARE * min(abs(port.series_pu), inner_rated_pu**2 / port.rated_kva)
    # In the whole's own direction where it can be, so that the rest is a transformer if the whole is.
    series_pu = share_pu * (port.series_pu / abs(port.series_pu) if port.series_pu.imag >= 0 else 1j)
    ratio_stage = replace(port, series_pu=series_pu, zero_pu=None, shunt_pu=0j, end_rated_pu=inner_rated_pu)
    rest = replace(port, series_pu=port.series_pu - series_pu, ratio=1.0, start_rated_pu=inner_rated_pu)
    keys = _nameplate(ratio_stage, start_kv=start_kv, end_kv=inner_kv)
    assert keys
    return [
        Stage(keys, inner_kv),
        *stages_of(rest, start_kv=inner_kv, end_kv=end_kv, frequency_hz=frequency_hz),
    ]


def _cable(port: TwoPort, voltage_kv: float, frequency_hz: float) -> Stage:
    assert port.allowed_pu
    ohm = base_ohm(voltage_kv)
    held_pu = complex(max(port.shunt_pu.real, 0.0), max(port.shunt_pu.imag, 0.0))
    keys = {
        "max_a": port.allowed_pu / kva_of(current_a=1, voltage_kv=voltage_kv),
        "r_ohm": max(port.series_pu.real, 0.0) * ohm,
        "x_ohm": port.series_pu.imag * ohm,
    }
    optional = {
        "c_nf": 1e9 * held_pu.imag / ohm / (math.tau * frequency_hz),
        "g_us": 1e6 * held_pu.real / ohm,
    }
    keys |= {key: value for key, value in optional.items() if value} | _zero_sequence(port, voltage_kv)
    return Stage(keys, voltage_kv, end_kva=(port.shunt_pu - held_pu).conjugate() * port.parallel / 2)


def _zero_sequence(port: TwoPort, end_kv: float) -> dict[str, float]:
    if not port.zero_pu:
        return {}
    zero_ohm = port.zero_pu * base_ohm(end_kv)
    return {"r0_ohm": max(zero_ohm.real, 0.0), "x0_ohm": zero_ohm.imag}


def _nameplate(port: TwoPort, *, start_kv: float, end_kv: float) -> dict[str, float] | None:
    """The nameplate keys of the transformer that has this circuit, or None if there is none."""
    if start_kv < end_kv:
        return _nameplate(port.flipped(), start_kv=end_kv, end_kv=start_kv)
    assert port.rated_kva
    to_pi = 1 + port.series_pu * port.shunt_pu / 4
    base_pu = port.end_rated_pu**2 / port.rated_kva
    leakage_pu = port.series_pu / to_pi / base_pu
    core_pu = port.shunt_pu * to_pi * base_pu
    if abs(leakage_pu) > 1 or not (_is_passive(leakage_pu) and _is_passive(core_pu.conjugate())):
        return None
    keys = {
        "rated_kva": port.rated_kva,
        "vk_percent": 100 * abs(leakage_pu),
        "vkr_percent": 100 * _real_part(leakage_pu),
    }
    ratio = port.ratio * port.end_rated_pu / port.start_rated_pu
    if not math.isclose(ratio, 1):
        keys["ratio"] = ratio
    if not math.isclose(port.start_rated_pu, 1):
        keys["hv_kv"] = port.start_rated_pu * start_kv
    if not math.isclose(port.end_rated_pu, 1):
        keys["lv_kv"] = port.end_rated_pu * end_kv
    if core_pu:
        keys |= {"pfe_kw": _real_part(core_pu) * port.rated_kva, "i0_percent": 100 * abs(core_pu)}
    return keys | _zero_sequence(port, end_kv)


def _is_passive(value: complex) -> bool:
    """Whether an impedance has neither a negative resistance nor a negative reactance."""
    return min(value.real, value.imag) >= -_ROUNDING * abs(value)


def _real_part(value: complex) -> float:
    return value.real if value.real > _ROUNDING * abs(value) else 0.0


DEFAULT_BAND_PU = Span(*Site.model_fields["voltage_band_pu"].default)
NO_BAND_PU = Span(low=0.0, high=2.0)
LONGEST_LABEL = 1000
_BY_TURNS_SQUARED = ("vk_percent", "vkr_percent", "r0_ohm", "x0_ohm")


class BusesAndLines:
    def __init__(self, live: LivePart, wiring: SiteCircuits, remarks: GroupedNotes) -> None:
        self._live = live
        self._wiring = wiring
        self._remarks = remarks
        self._taken = set(live.ids)
        self._is_unbalanced = live.network.is_unbalanced
        self.buses = {live.ids[bus]: self._bus(bus, fused) for bus, fused in wiring.buses.items()}
        self.lines: list[dict[str, Any]] = []
        self.links: list[Edge] = []
        """The source's branches behind each of `lines`. The stages of one branch share an entry."""
        for link_circuit in wiring.circuits:
            self._add_link(link_circuit)

    def data(self) -> dict[str, Any]:
        """The site's buses and lines, with the commonest voltage and band as the site's own."""
        buses = list(self.buses.values())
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
        phase_keys: dict[str, float] = {}
        for phase, load_kva in fused.phase_loads_kva.items():
            phase_keys[PHASE_LOADS_KW[PHASES.index(phase)]] = load_kva.real
            if load_kva.imag:
                phase_keys[PHASE_LOADS_KVAR[PHASES.index(phase)]] = load_kva.imag
        return {
            "id": bus_id,
            "label": "" if name == bus_id else name[:LONGEST_LABEL],
            "load_kw": fused.balanced_kva.real,
            "load_kvar": fused.balanced_kva.imag,
            **phase_keys,
            "shunt_kw": fused.shunt_kva.real,
            "shunt_kvar": fused.shunt_kva.imag,
            "voltage_kv": fused.voltage_kv,
            "voltage_band_pu": Span(
                low=max(lows_pu, default=DEFAULT_BAND_PU.low),
                high=min(highs_pu, default=DEFAULT_BAND_PU.high),
            ),
        }

    def _add_link(self, link_circuit: LinkCircuit) -> None:
        link = link_circuit.link
        ids = self._live.ids
        label = " + ".join(str(branch.element) for branch in link.branches)[:LONGEST_LABEL]
        circuit = {
            "start_kv": self._wiring.buses[link.start].voltage_kv,
            "end_kv": self._wiring.buses[link.end].voltage_kv,
            "frequency_hz": self._live.network.frequency_hz,
        }
        stages = stages_of(link_circuit.port, **circuit)
        charged_from = link_circuit.charged_from
        if not link.closed and (len(stages) > 1 or stages[0].end_kva):
            # One breaker cannot part all of this from both ends, so only what it draws is kept.
            stages = stages_of(replace(link_circuit.port, shunt_pu=0j), **circuit)
            if charged_from is not None:
                port = link_circuit.port if charged_from == link.start else link_circuit.port.flipped()
                self._add_shunt(ids[charged_from], port.no_load_kva)
            charged_from = None
        if len(stages) > 1:
            self._remarks.note("what is neither a cable nor a transformer has a bus inside it", label)
        start = ids[link.start]
        tap_keys = self._tap_changer_keys(link, stages, label)
        for stage, group in zip(stages, self._vector_groups(link, stages, label), strict=True):
            end = ids[link.end] if stage is stages[-1] else self._add_inner_bus(link, stage.end_kv)
            line = {
                "from": start,
                "to": end,
                "label": label,
                "parallel": link_circuit.port.parallel,
                **stage.keys,
                **tap_keys,
            }
            if group and "rated_kva" in line:
                line["vector_group"] = group
            line["closed"] = link.closed or stage is not stages[0]
            line["unrated"] = link_circuit.unrated
            if charged_from is not None:
                line["breaker_at"] = end if charged_from == link.start else start
            self._add_shunt(start, stage.end_kva)
            self._add_shunt(end, stage.end_kva)
            self.lines.append(line)
            self.links.append(link)
            start = end

    def _vector_groups(self, link: Edge, stages: list[Stage], label: str) -> list[str | None]:
        """Each stage's vector group. The first has the branch's own, and the others change nothing."""
        group = link.branches[0].vector_group
        if self._is_unbalanced:
            if len({branch.vector_group for branch in link.branches}) > 1:
                self._remarks.caveat("transformers in parallel have the vector group of the first", label)
            if (
                group
                and not any("rated_kva" in stage.keys for stage in stages)
                and group != TRANSPARENT_GROUP
            ):
                self._remarks.caveat("a transformer between equal voltages is a cable, with a neutral", label)
        elif not group:
            return [None] * len(stages)
        return [group, *[TRANSPARENT_GROUP] * len(stages[1:])]

    def _tap_changer_keys(self, link: Edge, stages: list[Stage], label: str) -> dict[str, Any]:
        """The link's tap changer, and its transformer's keys at the neutral position."""
        changer, *others = {branch.tap_changer for branch in link.branches}
        if not (changer or others):
            return {}
        keys = stages[0].keys
        if not changer or others or stages[1:] or "rated_kva" not in keys:
            cause = (
                "differs from one in parallel"
                if others
                else "is on no plain transformer between two voltages"
            )
            self._remarks.caveat(f"an automatic tap changer that {cause} stays where it is", label)
            return {}
        squared = changer.turns(changer.position) ** 2 if changer.side == "lv" else 1.0
        ratio = keys.get("ratio", 1.0) / changer.ratio(changer.position)
        return {
            **{key: keys[key] / squared for key in _BY_TURNS_SQUARED if key in keys},
            **{key: keys[key] * squared for key in ("pfe_kw", "i0_percent") if key in keys},
            "ratio": None if math.isclose(ratio, 1) else ratio,
            "tap_changer": changer,
        }

    def _add_inner_bus(self, link: Edge, voltage_kv: float) -> str:
        first = link.branches[0]
        bus_id = unused_id(safe_id(f"inside {first.element.label} {first.winding}".strip()), self._taken)
        self._taken.add(bus_id)
        self.buses[bus_id] = {"id": bus_id, "voltage_kv": voltage_kv, "voltage_band_pu": NO_BAND_PU}
        return bus_id

    def _add_shunt(self, bus_id: str, drawn_kva: complex) -> None:
        bus = self.buses[bus_id]
        bus["shunt_kw"] = bus.get("shunt_kw", 0.0) + drawn_kva.real
        bus["shunt_kvar"] = bus.get("shunt_kvar", 0.0) + drawn_kva.imag

"""What must hold of a site that names phases, and what its reader had to assume of them."""

from collections.abc import Iterator
from typing import NamedTuple

from evengrid_grid.devices.charger import Charger
from evengrid_grid.devices.kind import DevicePart
from evengrid_grid.errors import GridError, KeyPath
from evengrid_grid.fields import PHASE_LOADS, PHASE_LOADS_KVAR, PHASE_LOADS_KW
from evengrid_grid.notes import Caveat, counted, listed
from evengrid_grid.phases import PHASES, PhaseName, phase_shares
from evengrid_grid.schema.circuit import ROOT_3
from evengrid_grid.schema.forest import Forest, closed_lines_of, grow_forest
from evengrid_grid.schema.scenario import LOAD_QUANTITIES
from evengrid_grid.schema.site_checks import SiteParts
from evengrid_grid.schema.vector_group import DEFAULT_VECTOR_GROUP, vector_group_of

LINE_TO_LINE_KV = {0.22: 0.38, 0.23: 0.4, 0.24: 0.415}
"""By voltages that nearly always mean one phase to the neutral. Grids of 3x230 V exist, though."""


class _PhaseUse(NamedTuple):
    """A device or a load, with the phases that it needs."""

    bus: str
    phases: tuple[PhaseName, ...]
    name: str
    path: KeyPath


def slacks_by_bus(site: SiteParts) -> dict[str, DevicePart]:
    """The device that holds each bus's voltage, with the file's breakers."""
    formers = [each for each in site.devices if each.can_form]
    slacks: dict[str, DevicePart] = {}
    for island in grow_forest(closed_lines_of(site), site.supplied).islands:
        buses = {site.buses[bus].id for bus in island}
        slack = max((each for each in formers if each.bus in buses), key=lambda each: each.slack_rank)
        slacks |= dict.fromkeys(buses, slack)
    return slacks


def check_phases(site: SiteParts) -> None:
    """Raise `GridError` for a phase or a neutral that is not there, with the file's breakers."""
    index = {bus.id: i for i, bus in enumerate(site.buses)}
    slacks = slacks_by_bus(site)
    roots = {device.bus for device in slacks.values()}
    forest = grow_forest(closed_lines_of(site), [bus.id in roots for bus in site.buses])
    without_neutral = buses_without_neutral(site, forest)
    for use in _uses(site):
        bus = index[use.bus]
        slack = slacks[use.bus]
        if missing := [each for each in use.phases if each not in (slack.phases or PHASES)]:
            wired = slack.phases or PHASES
            example = f"phases: [{wired[0]}]" if use.path[0] == "devices" else f"load_{wired[0].lower()}_kw"
            raise GridError(
                f"{use.name} needs {listed(missing)}, but {slack.id} supplies only {listed(wired)}; "
                f"say which phase it is on, as in {example}",
                use.path,
            )
        if len(use.phases) < len(PHASES) and bus in without_neutral:
            raise GridError(f"{use.name} needs a neutral, but {without_neutral[bus]}", use.path)
    for island in forest.islands:
        if (slack := slacks[site.buses[island[0]].id]).role != "grid":
            _check_ratings(site, slack, buses={site.buses[bus].id for bus in island})


def _uses(site: SiteParts) -> Iterator[_PhaseUse]:
    for i, device in enumerate(site.devices):
        path: KeyPath = ("devices", i, "phases") if device.phases else ("devices", i)
        yield _PhaseUse(bus=device.bus, phases=device.phases or PHASES, name=device.id, path=path)
    for i, bus in enumerate(site.buses):
        for key in (*LOAD_QUANTITIES, *PHASE_LOADS):
            if getattr(bus, key):
                yield _load_use(bus.id, key, ("buses", i, key))
    for i, event in enumerate(site.scenario.events):
        for key, value in event.values_kw.items():
            if event.bus and value:
                yield _load_use(event.bus, key, ("scenario", "events", i, key))
    for i, profile in enumerate(site.scenario.profiles):
        if profile.bus and any(profile.values_kw):
            yield _load_use(profile.bus, profile.quantity, ("scenario", "profiles", i))
    yield from _car_uses(site)


def _car_uses(site: SiteParts) -> Iterator[_PhaseUse]:
    """The cars that state how many of their charger's phases they use."""
    chargers = {each.id: each for each in site.devices if isinstance(each, Charger)}

    def use(charger: Charger, count: int, path: KeyPath) -> _PhaseUse:
        name = f"a car on {counted(count, 'phase')} at {charger.id}"
        return _PhaseUse(bus=charger.bus, phases=charger.car_phases(count), name=name, path=path)

    for i, session in enumerate(site.scenario.sessions):
        if session.phases:
            yield use(chargers[session.charger], session.phases, ("scenario", "sessions", i, "phases"))
    for i, event in enumerate(site.scenario.events):
        if event.device and event.car_phases:
            yield use(chargers[event.device], event.car_phases, ("scenario", "events", i, "car_phases"))


def _load_use(bus: str, key: str, path: KeyPath) -> _PhaseUse:
    named = tuple(phase for phase in PHASES if f"_{phase.lower()}_" in key)
    return _PhaseUse(bus=bus, phases=named or PHASES, name=f"{key} of {bus}", path=path)


def buses_without_neutral(site: SiteParts, forest: Forest) -> dict[int, str]:
    """The buses that have no neutral, each with the reason. The forest is rooted at the sources."""
    voltages_kv = site.voltages_kv
    reasons: dict[int, str] = {}
    for bus in (bus for island in forest.islands for bus in island[1:]):
        parent = forest.parent[bus]
        line = site.lines[forest.uplink[bus]]
        group = vector_group_of(line.vector_group or DEFAULT_VECTOR_GROUP) if line.is_transformer else None
        is_low = voltages_kv[bus] < voltages_kv[parent]
        if group and not (group.has_low_neutral if is_low else group.has_high_neutral):
            side = "low" if is_low else "high"
            reasons[bus] = f"it is behind {line.name}, a {group} transformer with none on its {side} side"
        elif (not group or group.passes_neutral) and parent in reasons:
            reasons[bus] = reasons[parent]
    return reasons


def _check_ratings(site: SiteParts, slack: DevicePart, *, buses: set[str]) -> None:
    """Refuse an island whose fixed load on a phase is more than all its sources can give there."""
    sources = [each for each in site.devices if each.bus in buses and each.role != "load"]
    own = [bus for bus in site.buses if bus.id in buses]
    if len({kv for bus, kv in zip(site.buses, site.voltages_kv, strict=True) if bus.id in buses}) > 1:
        return  # a transformer spreads a phase's load over others, which only the power flow can tell
    for k, phase in enumerate(PHASES):
        load_kva = sum(
            complex(bus.load_kw, bus.load_kvar) / 3
            + complex(bus.phase_loads.get(PHASE_LOADS_KW[k], 0), bus.phase_loads.get(PHASE_LOADS_KVAR[k], 0))
            for bus in own
        )
        most_kva = sum(each.size_kva * phase_shares(each.phases)[k] for each in sources)
        if load_kva.real > 0 and abs(load_kva) > most_kva * (1 + 1e-9):
            share_kva = slack.size_kva * phase_shares(slack.phases)[k]
            others = f", and the other devices {most_kva - share_kva:.4g}" if len(sources) > 1 else ""
            raise GridError(
                f"the island's fixed load on {phase} is {abs(load_kva):.4g} kVA, but {slack.id} can give "
                f"only {share_kva:.4g} of its {slack.size_kva:g} kVA on that phase{others}",
                ("devices", site.devices.index(slack), "rated_kva"),
            )


def phase_notes(site: SiteParts, *, is_unbalanced: bool) -> Iterator[str]:
    if doubtful := sorted(set(site.voltages_kv).intersection(LINE_TO_LINE_KV)):
        stated_kv = doubtful[0]
        meant = f"voltage_kv is line to line, so {stated_kv:g} means three phases of"
        meant += f" {1000 * stated_kv / ROOT_3:.0f} V to the neutral"
        remedy = f"for {1000 * stated_kv:g} V on one phase, write voltage_kv: {LINE_TO_LINE_KV[stated_kv]:g}"
        if is_unbalanced:
            yield Caveat(f"{meant}; {remedy}")
        else:
            yield Caveat(
                f"{meant}, and currents are then 0.58 of those on one phase; {remedy}, "
                "phases: [L1] on each device, and load_l1_kw for load_kw"
            )
    if not is_unbalanced:
        return
    assumed = [line for line in site.lines if line.r0_ohm is None or line.x0_ohm is None]
    if cables := [line.name for line in assumed if not line.is_transformer]:
        yield f"without r0_ohm and x0_ohm, the neutral is taken to be like the phases: {listed(cables, 4)}"
    transformers = [line for line in site.lines if line.is_transformer]
    if unnamed := [line.name for line in transformers if not line.vector_group]:
        yield f"without vector_group, a transformer is taken as {DEFAULT_VECTOR_GROUP}: {listed(unnamed, 4)}"
    for line in assumed:
        group = vector_group_of(line.vector_group or DEFAULT_VECTOR_GROUP)
        if group.has_low_neutral and (factor := group.zero_sequence_factor) > 1:
            yield Caveat(
                f"the zero-sequence impedance of the {group} transformer {line.name} is guessed as "
                f"{factor:g} times its short-circuit impedance; give r0_ohm and x0_ohm from its test report"
            )

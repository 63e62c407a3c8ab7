"""The one judge of a state: `assess` says what is outside its limits, and every view words its answer."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, field
from itertools import compress
from typing import Any, NamedTuple

from msgspec import UNSET

from evengrid_grid.limits import (
    SAME_LOADING,
    VOLTAGE_ROUNDING_PU,
    Extremes,
    Verdict,
    band_margin_pu,
    excess_kw,
    excess_pu,
    is_overloaded,
    violations_in,
)
from evengrid_grid.network import Network
from evengrid_grid.notes import listed
from evengrid_grid.numeric import clamp
from evengrid_grid.phases import CONDUCTORS, PHASES, Conductor, PhaseName, on_conductor
from evengrid_grid.state import BusVoltage, Role, State

SUPPLIER_ROUNDING_KW = 0.01
SUPPLIER_ROUNDING_SHARE = 0.001
"""A supplier's output within this share of a limit, or within `SUPPLIER_ROUNDING_KW`, is at the limit."""


class LineLoading(NamedTuple):
    line: int
    loading: float


@dataclass(frozen=True, kw_only=True)
class Excess:
    """A supplier that droop has taken beyond a limit. The paper's limits bind the set-point only."""

    bus: str
    setpoint_kw: float
    output_kw: float
    limit_kw: float

    @property
    def excess_kw(self) -> float:
        """How far the output is above the maximum, or as a negative number, below the minimum."""
        return self.output_kw - self.limit_kw


@dataclass(frozen=True, kw_only=True)
class Supply:
    """The suppliers of the paper's model against their limits. On a site, it is empty."""

    suppliers_beyond_limits: list[Excess] = field(default_factory=list)
    """The suppliers that are beyond a limit, the furthest first."""
    lacking_kw: float = 0.0
    """The load that is more than its island's suppliers may give."""
    surplus_kw: float = 0.0
    """The power that suppliers must give at their minima, and that no load takes."""

    def as_json(self) -> dict[str, Any]:
        return asdict(self)


@dataclass(frozen=True, kw_only=True)
class Assessment:
    """How a state stands against its network's limits. Buses, lines and devices are indices."""

    network: Network = field(repr=False)
    state: State = field(repr=False)
    loadings: list[float]
    highest: LineLoading | None
    """The most loaded line. None if no line is live, or if one is unread and none is overloaded."""
    worst: LineLoading | None
    """The most loaded line that has a supplier or a device on both sides. Its loading is the paper's J."""
    worst_uncontrollable: LineLoading | None
    dark: list[int]
    overloaded: list[int]
    """The overloaded lines, the worst first."""
    out_of_band: list[int]
    """The buses that are outside their voltage band, the furthest first."""
    beyond_limits: list[int]
    """The mains connections that import or export more than they may."""
    supply: Supply
    offset_hz: float | None
    """The frequency that is furthest from nominal, less the nominal. None while nothing runs."""
    extremes: Extremes
    verdicts: list[Verdict]
    """The verdicts that apply, the gravest first. It is empty for a healthy state."""

    @property
    def is_all_dark(self) -> bool:
        return len(self.dark) == len(self.network.buses)

    @property
    def dark_buses(self) -> list[str]:
        """The ids of the buses without power."""
        return [self.network.bus_ids[bus] for bus in self.dark]

    @property
    def voltages_pu(self) -> dict[str, float]:
        """The voltage of each bus that is live and has a reading, by its id."""
        buses = zip(self.network.bus_ids, self.state.voltages_pu, strict=False)
        return {bus: voltage_pu for bus, voltage_pu in buses if voltage_pu}

    def conductor_of(self, line: int) -> Conductor | None:
        """The conductor that sets a line's loading. None on a balanced site, and for phases alike."""
        phases = self.state.phases
        return worst_conductor(phases.loadings[line]) if phases else None

    def phase_of(self, bus: int) -> PhaseName | None:
        """The phase that a bus's one voltage is that of. None on a balanced site, and where all are alike."""
        phases = self.state.phases
        if not phases:
            return None
        margins_pu = [band_margin_pu(each, self.network.bands_pu[bus]) for each in phases.voltages_pu[bus]]
        return phase_with(phases.voltages_pu[bus], phases.voltages_pu[bus][margins_pu.index(min(margins_pu))])

    def line_text(self, line: int) -> str:
        """A line's name, with its worst conductor if it has one."""
        return on_conductor(self.network.line_names[line], self.conductor_of(line))

    def bus_text(self, bus: int) -> str:
        """A bus's id, with the phase that is nearest to an end of its band if it has one."""
        return on_conductor(self.network.bus_ids[bus], self.phase_of(bus))

    @property
    def phase_voltages(self) -> list[BusVoltage]:
        """Every voltage that is live and has a reading: one a bus, or three on an unbalanced site."""
        state = self.state
        return [
            BusVoltage(bus=bus, voltage_pu=each, t_s=state.t_s, phase=phase_with(row, each) or UNSET)
            for bus, row in zip(self.network.bus_ids, state.voltages_by_phase_pu, strict=False)
            for each in row
            if each
        ]

    def withheld_kw(self, role: Role) -> float:
        """The power that the live devices of this role are denied: curtailed for "pv", dimmed for "load"."""
        state = self.state
        devices = zip(state.devices, self.network.device_buses, strict=True)
        return sum(
            [each.withheld_kw for each, bus in devices if each.role == role and state.energised[bus]], 0.0
        )

    @property
    def violations(self) -> list[str]:
        """All that is wrong with the buses, lines, mains and frequency, in words, the gravest first."""
        return list(self._violations())

    def _violations(self) -> Iterator[str]:
        network = self.network
        if self.dark:
            yield f"dark: {listed(self.dark_buses)}"
        if lines := [f"{self.line_text(k)} at {self.loadings[k]:.4f}" for k in self.overloaded]:
            yield f"overloaded: {listed(lines, 5)}"
        if buses := [
            f"{self.bus_text(bus)} at {self.state.voltages_pu[bus]:.4f} pu" for bus in self.out_of_band
        ]:
            yield f"outside the voltage band: {listed(buses, 5)}"
        for device in self.beyond_limits:
            mains = self.state.devices[device]
            verb = "imports" if mains.p_kw > 0 else "exports"
            limit_kw = mains.max_kw if mains.p_kw > 0 else mains.min_kw
            name = network.devices[device].id
            yield f"{name} {verb} {abs(mains.p_kw):.2f} kW, beyond its limit of {abs(limit_kw):g}"
        if "frequency out" in self.verdicts:
            yield f"the frequency is {network.frequency_hz + self.extremes.offset_hz:.2f} Hz"


def assess(network: Network, state: State) -> Assessment:
    """Judge a state against the limits of its network."""
    loadings = loadings_of(network, state)
    unread = set(state.gaps.lines)
    dark = [] if all(state.energised) else [bus for bus, is_on in enumerate(state.energised) if not is_on]
    live = list(compress(range(len(loadings)), state.closed))
    if dark:
        live = [k for k in live if state.energised[network.line_ends[k][0]]]
    loaded = live
    if state.ac and len(live) < len(loadings):  # a cable that is open at one end draws its charging current
        loaded = sorted({*live, *(k for k, each in enumerate(loadings) if each)})

    def most_loaded(lines: list[int]) -> LineLoading | None:
        highest = max(map(loadings.__getitem__, lines), default=0.0)
        if unread and not (unread.isdisjoint(lines) or is_overloaded(highest)):
            return None
        for line in lines:
            if loadings[line] >= highest - SAME_LOADING:
                return LineLoading(line, highest)
        return None

    # Most buses are plainly inside their band, and a call for each would cost more than all the rest.
    voltage_excesses_pu = [
        0.0 if band.low <= voltage_pu <= band.high else excess_pu(voltage_pu, band)
        for voltage_pu, band in zip(state.voltages_pu, network.bands_pu, strict=False)
    ]
    mains_excesses_kw = [
        excess_kw(each.p_kw, min_kw=each.min_kw, max_kw=each.max_kw) if each.role == "grid" else 0.0
        for each in state.devices
    ]
    buses = zip(state.frequencies_hz, state.supplying, state.energised, strict=True)
    offsets_hz = [each_hz - network.frequency_hz for each_hz, supplies, is_on in buses if supplies and is_on]
    supply = _supply_of(network, state) if network.suppliers else Supply()
    extremes = Extremes(
        loading=max(loadings, default=0.0),
        dark_buses=len(dark),
        offset_hz=max(offsets_hz, key=abs, default=0.0),
        voltage_excess_pu=max(voltage_excesses_pu, default=0.0),
        mains_excess_kw=sum(mains_excesses_kw, 0.0),
        lacking_kw=supply.lacking_kw,
        surplus_kw=supply.surplus_kw,
    )
    applies = violations_in(extremes, nominal_hz=network.frequency_hz)
    overloaded = (
        [k for k, each in enumerate(loadings) if is_overloaded(each)] if applies["overloaded"] else []
    )
    return Assessment(
        network=network,
        state=state,
        loadings=loadings,
        highest=most_loaded(loaded),
        worst=most_loaded([k for k in live if state.controllable[k]]),
        worst_uncontrollable=most_loaded([k for k in live if not state.controllable[k]]),
        dark=dark,
        # Rounded, so that lines in series keep the file's order.
        overloaded=sorted(overloaded, key=lambda line: -round(loadings[line], 6)),
        out_of_band=_worst_first(voltage_excesses_pu),
        beyond_limits=[device for device, each in enumerate(mains_excesses_kw) if each],
        supply=supply,
        offset_hz=extremes.offset_hz if offsets_hz else None,
        extremes=extremes,
        verdicts=[verdict for verdict in applies if applies[verdict]],
    )


def loadings_of(network: Network, state: State) -> list[float]:
    """Each line's current over its rating, or without voltages, its flow over its capacity."""
    if state.ac:
        return state.ac.loadings
    return [
        abs(flow_kw) / most_kw for flow_kw, most_kw in zip(state.flows_kw, network.capacities_kw, strict=True)
    ]


def worst_conductor(loadings: Sequence[float]) -> Conductor | None:
    """The most loaded of a line's `CONDUCTORS`, the first in a tie. None if all three phases tie."""
    highest = max(loadings)
    worst = [
        each for each, loading in zip(CONDUCTORS, loadings, strict=True) if loading >= highest - SAME_LOADING
    ]
    return None if set(worst) >= set(PHASES) else worst[0]


def phase_with(voltages_pu: Sequence[float], voltage_pu: float) -> PhaseName | None:
    """Which of a bus's phases has this voltage. None if they are all alike."""
    if max(voltages_pu) - min(voltages_pu) <= VOLTAGE_ROUNDING_PU:
        return None
    return PHASES[voltages_pu.index(voltage_pu)]


def _worst_first(excesses: list[float]) -> list[int]:
    """The indices of the excesses that are not 0, the greatest first."""
    return sorted([i for i, each in enumerate(excesses) if each], key=excesses.__getitem__, reverse=True)


def _supply_of(network: Network, state: State) -> Supply:
    outputs_kw = state.outputs_kw
    running = {i for i in network.suppliers if state.supplying[i] and state.energised[i]}
    beyond = [
        Excess(
            bus=network.bus_ids[i],
            setpoint_kw=state.setpoints_kw[i],
            output_kw=outputs_kw[i],
            limit_kw=state.max_kw[i] if outputs_kw[i] > state.max_kw[i] else state.min_kw[i],
        )
        for i in sorted(running)
        if _supplier_excess_kw(outputs_kw[i], min_kw=state.min_kw[i], max_kw=state.max_kw[i])
    ]
    if not beyond:
        return Supply()
    # Lines are lossless, so an island's outputs add up to its load.
    unmet_kw = [
        _supplier_excess_kw(
            sum([outputs_kw[i] for i in members]),
            min_kw=sum([state.min_kw[i] for i in members]),
            max_kw=sum([state.max_kw[i] for i in members]),
        )
        for members in map(running.intersection, network.forest_with(state.closed).islands)
    ]
    return Supply(
        suppliers_beyond_limits=sorted(beyond, key=lambda each: -round(abs(each.excess_kw), 6)),
        lacking_kw=sum([each for each in unmet_kw if each > 0], 0.0),
        surplus_kw=sum([-each for each in unmet_kw if each < 0], 0.0),
    )


def _supplier_excess_kw(output_kw: float, *, min_kw: float, max_kw: float) -> float:
    """How far an output is above its maximum; negative below its minimum, and 0 at or between them."""
    limit_kw = clamp(output_kw, min_kw, max_kw)
    rounding_kw = max(SUPPLIER_ROUNDING_KW, SUPPLIER_ROUNDING_SHARE * abs(limit_kw))
    return output_kw - limit_kw if abs(output_kw - limit_kw) > rounding_kw else 0.0

"""The text of a one-line diagram: its heading, and the caption of each bus, line and device."""

from collections.abc import Iterator
from typing import NamedTuple

from evengrid.views.diagram import Route
from evengrid.views.figures.scenes import Scene
from evengrid.views.figures.style import ALARM, INK, power_unit
from evengrid.views.figures.symbols import ROLE_STYLES
from evengrid.views.labels import NOTABLE_KW, NOTABLE_KWH, label_of, phases_text, shortened, unknown_remark
from evengrid_grid.assess import Assessment
from evengrid_grid.errors import printable
from evengrid_grid.limits import Verdict, excess_pu, is_overloaded
from evengrid_grid.measures import measured
from evengrid_grid.network import Network
from evengrid_grid.notes import counted, listed
from evengrid_grid.phases import CONDUCTORS, PHASES, on_conductor

NAME_LETTERS = 24
UNEVEN_LOADING = 0.01
UNEVEN_PU = 0.001
"""Phases that differ by this much are shown each by itself."""
_GREY = "#666666"
_WITHHELD_COLOUR = "#A35200"


class TextLine(NamedTuple):
    text: str
    colour: str = INK
    is_bold: bool = False
    bar: float | None = None
    """A conductor's loading, to be drawn as a bar beside the text."""


Caption = list[TextLine]
"""Lines of text, from top to bottom."""


def heading_of(scene: Scene) -> Iterator[TextLine]:
    """Which moment is shown, all that is wrong then, and the value of each measure."""
    found = scene.assessment
    network = found.network
    alarms = [f"{verdict.upper()}: {_worst_case(found, verdict)}" for verdict in found.verdicts]
    alarms += scene.dark_reasons if found.dark else ()
    if beyond := [shortened(each.bus, NAME_LETTERS) for each in found.supply.suppliers_beyond_limits]:
        alarms.append(f"SUPPLIERS BEYOND THEIR LIMITS: {listed(beyond, 3)}")
    yield TextLine(scene.title)
    yield from (TextLine(text, ALARM) for text in alarms)
    if network.suppliers:
        worst = {"worst loading": found.worst, "worst uncontrollable line": found.worst_uncontrollable}
        for label, each in worst.items():
            if each:
                name = shortened(network.line_names[each.line], 40)
                yield TextLine(f"{label}: {each.loading:.3f} on {name}")
    elif not alarms:
        highest = f": the highest loading is {found.highest.loading:.3f}" if found.highest else ""
        if found.highest and found.conductor_of(found.highest.line):
            highest += f" on {shortened(found.line_text(found.highest.line), 60)}"
        yield TextLine(f"within limits at this moment{highest}")
    if remark := unknown_remark(network).strip():
        yield TextLine(remark, ALARM)
    if scene.at_other_times:
        yield TextLine(f"this run also had: {', '.join(scene.at_other_times).upper()}", ALARM)
    values = [measure.text(value, found.network.devices) for measure, value in measured(found).items()]
    if round(found.extremes.offset_hz, 2) and "frequency out" not in found.verdicts:
        values.append(f"Frequency: {network.frequency_hz + found.extremes.offset_hz:.2f} Hz")
    if values:
        yield TextLine(", ".join(values))


def _worst_case(found: Assessment, verdict: Verdict) -> str:
    """The figure and the place that justify a verdict. The diagram itself shows the lesser cases."""
    network = found.network
    match verdict:
        case "dark buses":
            return f"{len(found.dark):,} of {len(network.buses):,}"
        case "overloaded":
            line = found.overloaded[0]
            place = on_conductor(shortened(network.line_names[line], 60), found.conductor_of(line))
            return f"{found.loadings[line]:.4f} on {place}"
        case "voltage out":
            bus, *others = found.out_of_band
            among = f", the furthest of {counted(1 + len(others), 'bus')}" if others else ""
            place = on_conductor(shortened(network.bus_ids[bus], 60), found.phase_of(bus))
            return f"{found.state.voltages_pu[bus]:.4f} pu at {place}{among}"
        case "mains over limit":
            mains = found.beyond_limits[0]
            p_kw = found.state.devices[mains].p_kw
            verb = "imports" if p_kw > 0 else "exports"
            return f"{shortened(network.devices[mains].id)} {verb} {abs(p_kw):,.1f} kW"
        case "supply short":
            return f"by {_power(found.supply.lacking_kw)}"
        case "supply too high":
            return f"by {_power(found.supply.surplus_kw)}"
        case _:
            return f"{network.frequency_hz + found.extremes.offset_hz:.2f} Hz"


def bus_caption(found: Assessment, bus: int) -> Caption:
    """A bus's id, and with voltages, its label, fixed load and voltage. Without, the marker shows a load."""
    network = found.network
    caption = [TextLine(shortened(network.bus_ids[bus], NAME_LETTERS), is_bold=True)]
    if not network.has_voltages:
        return caption
    caption += _label(network.buses[bus])
    if load_kw := found.state.loads_kw[bus]:
        caption.append(TextLine(f"{'load' if load_kw > 0 else 'infeed'} {_power(abs(load_kw))}", _GREY))
    if not found.state.energised[bus]:
        return [*caption, TextLine("DARK", ALARM, is_bold=True)]
    phases = found.state.phases
    if phases and max(phases.voltages_pu[bus]) - min(phases.voltages_pu[bus]) >= UNEVEN_PU:
        voltages = zip(PHASES, phases.voltages_pu[bus], strict=True)
        return caption + [_voltage(network, bus, each_pu, lead=f"{phase} ") for phase, each_pu in voltages]
    return [*caption, _voltage(network, bus, found.state.voltages_pu[bus])]


def _voltage(network: Network, bus: int, voltage_pu: float, *, lead: str = "") -> TextLine:
    if excess_pu(voltage_pu, network.bands_pu[bus]):
        limit_pu = min(network.bands_pu[bus], key=lambda each: abs(each - voltage_pu))
        sign = ">" if voltage_pu > limit_pu else "<"
        text = f"{lead}{_apart_from(limit_pu, voltage_pu, digits=3)} pu {sign} {limit_pu:g}"
        return TextLine(text, ALARM, is_bold=True)
    level = f" of {network.voltages_kv[bus]:g} kV" if len(set(network.voltages_kv)) > 1 else ""
    return TextLine(f"{lead}{voltage_pu:.3f} pu{level}")


def is_live(found: Assessment, line: int) -> bool:
    """Whether the line is closed and energised."""
    return found.state.closed[line] and found.state.energised[found.network.line_ends[line][0]]


def line_caption(found: Assessment, line: int, route: Route) -> Caption:
    """A line's label, its current (without voltages, its flow) and its loading."""
    network = found.network
    state = found.state
    label = _label(network.lines[line])
    if not is_live(found, line):
        # Without voltages the rows are too low for a word on a tie, which crosses them.
        says_open = not state.closed[line] and (network.has_voltages or not route.is_tie)
        return [*label, TextLine("open", _GREY)] if says_open else label
    if bars := _conductor_bars(found, line):
        return [*label, *bars]
    carried = f"{_amount(state.ac.currents_a[line])} A" if state.ac else _power(abs(state.flows_kw[line]))
    if route.is_transformer:
        carried += f" at {network.voltages_kv[network.line_ends[line][0]]:g} kV"
    is_over = is_overloaded(found.loadings[line])
    texts = [carried, f"({_apart_from(1.0, found.loadings[line], digits=2)})"]
    return [*label, *(TextLine(text, ALARM if is_over else INK, is_bold=is_over) for text in texts)]


def _conductor_bars(found: Assessment, line: int) -> Caption:
    """A bar for each conductor of a line, or none if one number tells the truth of them all."""
    if not (phases := found.state.phases):
        return []
    loadings = phases.loadings[line]
    if max(loadings) - min(loadings[: len(PHASES)]) < UNEVEN_LOADING:
        return []
    amounts = [f" {_amount(each)} A" for each in (*phases.currents_a[line], phases.neutral_a[line])]
    circuit = found.network.circuits[line]
    if circuit.vector_group:  # its ends differ, and a phase's loading is that of the worse
        amounts[: len(PHASES)] = [""] * len(PHASES)
    amounts += [""] if circuit.max_unbalance_kva else []
    return [
        TextLine(
            f"{conductor}{amount} ({_apart_from(1.0, loading, digits=2)})",
            ALARM if is_overloaded(loading) else INK,
            is_bold=is_overloaded(loading),
            bar=loading,
        )
        for conductor, amount, loading in zip(CONDUCTORS, amounts, loadings, strict=False)
    ]


def device_caption(found: Assessment, device: int) -> Caption:
    part = found.network.devices[device]
    reading = found.state.devices[device]
    name = shortened(part.id, NAME_LETTERS) + ("" if part.kind == part.role else f" ({part.kind})")
    charge = [] if reading.soc is None else [TextLine(f"{reading.soc:.0%} charged", _GREY)]
    if not reading.online or not found.state.energised[found.network.device_buses[device]]:
        return [TextLine(f"{name}: {'dark' if reading.online else 'off'}", _GREY), *charge]
    forms = ", forming" if reading.forming and part.role != "grid" else ""
    name += f" on {phases}" if (phases := phases_text(reading)) else ""
    caption = [TextLine(name + forms), *_label(part), TextLine(_power(reading.p_kw, reading.q_kvar)), *charge]
    if device in found.beyond_limits:
        limit_kw = reading.max_kw if reading.p_kw > 0 else reading.min_kw
        caption.append(TextLine(f"limit {_power(limit_kw)}", ALARM, is_bold=True))
    if reading.withheld_kw >= NOTABLE_KW:
        text = f"{_power(reading.withheld_kw)} {ROLE_STYLES[part.role].withheld_as}"
        caption.append(TextLine(text, _WITHHELD_COLOUR))
    if (deferred_kwh := reading.deferred_kwh or 0.0) >= NOTABLE_KWH:
        caption.append(TextLine(f"{_amount(deferred_kwh)} kWh deferred", _WITHHELD_COLOUR))
    return caption


def _label(part: object) -> Caption:
    """The part's label, which may be any text at all, on one printable line."""
    text = printable(" ".join(label_of(part).split()))
    return [TextLine(shortened(text, NAME_LETTERS), _GREY)] if text else []


def _amount(value: float) -> str:
    digits = 0 if abs(value) >= 99.95 else 2 if 0.005 <= abs(value) < 0.995 else 1
    return f"{value:z,.{digits}f}"


def _apart_from(limit: float, value: float, *, digits: int) -> str:
    """The value as text, with more digits where it is near the limit and would otherwise read as that."""
    while digits < 6 and round(value, digits) == limit and abs(value - limit) > 1e-6:
        digits += 1
    return f"{value:.{digits}f}"


def _power(p_kw: float, q_kvar: float = 0.0) -> str:
    unit, unit_kw = power_unit(max(abs(p_kw), abs(q_kvar)))
    reactive = f", {_amount(q_kvar / unit_kw)} {unit[0]}var" if abs(q_kvar) >= NOTABLE_KW else ""
    return f"{_amount(p_kw / unit_kw)} {unit}{reactive}"

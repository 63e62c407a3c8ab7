"""The words beside each bus, line and device in the drawing of a site."""

from typing import NamedTuple

from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path

from evengrid.views.figures.style import ALARM, INK, power_unit
from evengrid.views.labels import shortened
from evengrid_grid.devices.parts import DevicePart
from evengrid_grid.errors import printable
from evengrid_grid.limits import OVERLOAD
from evengrid_grid.points import SitePoint

NAME_LETTERS = 24
TEXT_PT = 7.5
TEXT_IN = 0.135
"""From one line of text to the next."""
_GREY = "#666666"
_HELD_BACK = "#A35200"
_NOTABLE_KW = 0.05


class Words(NamedTuple):
    text: str
    colour: str = INK
    is_bold: bool = False

    @property
    def font(self) -> FontProperties:
        return FontProperties(size=TEXT_PT, weight="bold" if self.is_bold else "normal")


Caption = list[Words]
"""From top to bottom."""


def width_in(caption: Caption) -> float:
    widths_pt = [
        text_to_path.get_text_width_height_descent(each.text, each.font, ismath=False)[0] for each in caption
    ]
    return max(widths_pt, default=0.0) / 72


def _label(text: str) -> Caption:
    """It may be any text at all, and gets one line."""
    line = printable(" ".join(text.split()))
    return [Words(shortened(line, NAME_LETTERS), _GREY)] if line else []


def _amount(value: float) -> str:
    return f"{value:z,.0f}" if abs(value) >= 99.95 else f"{value:z.1f}"


def _beyond(value: float, limit: float, *, digits: int) -> str:
    """With more digits where a value just past its limit would read as the limit."""
    while digits < 6 and round(value, digits) == limit and abs(value - limit) > 1e-6:
        digits += 1
    return f"{value:.{digits}f}"


def _power(p_kw: float, q_kvar: float = 0.0) -> str:
    unit, unit_kw = power_unit(max(abs(p_kw), abs(q_kvar)))
    reactive = f", {_amount(q_kvar / unit_kw)} {unit[0]}var" if abs(q_kvar) >= _NOTABLE_KW else ""
    return f"{_amount(p_kw / unit_kw)} {unit}{reactive}"


def _fixed_load(load_kw: float) -> Caption:
    return [Words(f"{'load' if load_kw > 0 else 'infeed'} {_power(abs(load_kw))}", _GREY)] if load_kw else []


def bus_captions(point: SitePoint, loads_kw: dict[str, float]) -> dict[str, Caption]:
    site = point.grid
    voltages_kv = site.voltages_kv
    has_levels = len(set(voltages_kv)) > 1
    outside = set(point.out_of_band)
    captions = {}
    for bus, band, voltage_kv in zip(site.buses, site.bands_pu, voltages_kv, strict=True):
        voltage_pu = point.voltages_pu[bus.id]
        state = Words(f"{voltage_pu:.3f} pu" + (f" of {voltage_kv:g} kV" if has_levels else ""))
        if bus.id in point.dark:
            state = Words("DARK", ALARM, is_bold=True)
        elif bus.id in outside:
            limit_pu = band.high if voltage_pu > band.high else band.low
            sign = ">" if voltage_pu > limit_pu else "<"
            state = Words(
                f"{_beyond(voltage_pu, limit_pu, digits=3)} pu {sign} {limit_pu:g}", ALARM, is_bold=True
            )
        captions[bus.id] = [
            Words(shortened(bus.id, NAME_LETTERS), is_bold=True),
            *_label(bus.label),
            *_fixed_load(loads_kw[bus.id]),
            state,
        ]
    return captions


def line_caption(point: SitePoint, line: int, *, carries: bool) -> Caption:
    flow = point.lines[line]
    part = point.grid.lines[line]
    label = _label(part.label)
    if not carries:
        return label if flow.closed else [*label, Words("open", _GREY)]
    is_over = flow.loading > OVERLOAD
    current = f"{_amount(point.currents_a[line])} A"
    if part.is_transformer:
        from_bus = list(point.voltages_pu).index(part.from_bus)
        current += f" at {point.grid.voltages_kv[from_bus]:g} kV"
    texts = [current, f"({_beyond(flow.loading, 1.0, digits=2)})"]
    return [*label, *(Words(text, ALARM if is_over else INK, is_bold=is_over) for text in texts)]


def device_caption(point: SitePoint, part: DevicePart) -> Caption:
    reading = point.devices[part.id]
    name = shortened(part.id, NAME_LETTERS)
    charge = [] if reading.soc is None else [Words(f"{reading.soc:.0%} charged", _GREY)]
    if not reading.online or part.bus in point.dark:
        return [Words(f"{name}: {'dark' if reading.online else 'off'}", _GREY), *charge]
    forms = ", forming" if reading.forming and part.kind != "grid" else ""
    caption = [Words(name + forms), *_label(part.label), Words(_power(reading.p_kw, reading.q_kvar)), *charge]
    if part.id in point.beyond_limits:
        limit_kw = reading.max_kw if reading.p_kw > 0 else reading.min_kw
        caption.append(Words(f"limit {_power(limit_kw)}", ALARM, is_bold=True))
    if reading.withheld_kw >= _NOTABLE_KW:
        verb = "curtailed" if part.kind == "pv" else "dimmed"
        caption.append(Words(f"{_power(reading.withheld_kw)} {verb}", _HELD_BACK))
    if (deferred_kwh := reading.deferred_kwh or 0.0) >= _NOTABLE_KW:
        caption.append(Words(f"{_amount(deferred_kwh)} kWh deferred", _HELD_BACK))
    return caption

"""A site's operating point and its history, in words and tables."""

from collections.abc import Iterator

from rich.console import Console
from rich.table import Column, Table

from evengrid.runs.run import Run
from evengrid.views.cautions import frequency_texts
from evengrid_grid.limits import OVERLOAD
from evengrid_grid.notes import counted, listed
from evengrid_grid.points import SitePoint
from evengrid_grid.state import DeviceReading

MOST_ROWS = 25


def site_headline(point: SitePoint) -> Iterator[str]:
    """What is wrong comes first."""
    violations = point.violations
    yield from (f"NOT WITHIN LIMITS: {text}." for text in violations)
    if unrated := point.unrated:
        rest = "" if violations else " All else is within its limits."
        yield f"NOT KNOWN: {counted(len(unrated), 'line')} without a rating may be overloaded.{rest}"
    elif not violations:
        yield "Every line and every voltage is within its limits" + (
            ", but for the buses left out." if point.grid.left_out else "."
        )
    lit = {bus: voltage_pu for bus, voltage_pu in point.voltages_pu.items() if voltage_pu}
    if not lit:
        return
    if line := point.highest:
        yield f"Highest loading: {line.loading:.4f} on {line.name}."
    lowest = min(lit, key=lit.__getitem__)
    highest = max(lit, key=lit.__getitem__)
    yield f"Voltages: {lit[lowest]:.4f} pu at {lowest} to {lit[highest]:.4f} pu at {highest}."
    frequency_hz = point.grid.frequency_hz + point.frequency_offset_hz
    yield (
        f"Frequency: {frequency_hz:.3f} Hz. Losses: {point.losses_kw:.2f} kW. "
        f"PV curtailed: {point.curtailed_kw:.2f} kW. Loads dimmed: {point.dimmed_kw:.2f} kW."
    )


def site_history(run: Run) -> Iterator[str]:
    """The worst of the whole run, besides its loading."""
    totals = run.facts.ac
    assert totals
    clock = run.clock
    if totals.voltage_collapse:
        yield "THE VOLTAGE COLLAPSED during this run."
    if totals.dark_s:
        yield f"BUSES WERE DARK for {clock.span(totals.dark_s)}."
    if totals.lowest and totals.highest:
        span = " to ".join(
            f"{each.voltage_pu:.4f} pu at {each.bus}" for each in (totals.lowest, totals.highest)
        )
        verdict = "Always within the band"
        if out := totals.furthest_out:
            verdict = f"OUTSIDE THE BAND for {clock.span(totals.voltage_violated_s)}"
            verdict += f", furthest at {out.bus} at {clock.moment(out.t_s)}"
        yield f"Voltages: {span}. {verdict}."
    if totals.beyond_limits_s:
        yield f"The mains was BEYOND ITS LIMITS for {clock.span(totals.beyond_limits_s)}."
    strayed = frequency_texts(run.furthest_offset_hz, nominal_hz=run.grid.frequency_hz, verb="went as far as")
    yield from (f"{text}." for text in strayed)
    yield f"PV curtailed: {totals.curtailed_kwh:.3f} kWh. Losses: {totals.losses_kwh:.3f} kWh."


def print_site_tables(point: SitePoint) -> None:
    """A long table stops at the rows that matter most."""
    console = Console(highlight=False, markup=False, emoji=False)
    for table in (_devices(point), _lines(point), _voltages(point)):
        if table.row_count:
            console.print()
            console.print(table)
    if max(len(point.devices), len(point.lines), len(point.voltages_pu)) > MOST_ROWS:
        print(f"\nThe tables stop at the {MOST_ROWS} rows that matter most; --json has them all.")


def device_note(reading: DeviceReading) -> str:
    """Whatever is worth a word beside its power."""
    if not reading.online:
        return "off"
    notes = []
    if reading.soc is not None:
        notes.append(f"{reading.soc:.0%} charged")
    if reading.forming and reading.kind != "grid":
        notes.append("forming")
    held_kw = abs(reading.wish_kw - reading.setpoint_kw)
    if held_kw >= 0.005 and reading.kind in ("pv", "load"):
        notes.append("curtailed" if reading.kind == "pv" else "dimmed")
    if (reading.deferred_kwh or 0.0) >= 0.005:
        notes.append(f"{reading.deferred_kwh:.2f} kWh deferred")
    return listed(notes)


def _devices(point: SitePoint) -> Table:
    table = _table("device", "kind", numbers=("wish kW", "set-point kW", "output kW", "kvar"))
    table.add_column()
    devices = list(point.devices.items())
    if len(devices) > MOST_ROWS:
        devices.sort(key=lambda item: (item[1].kind != "grid", -abs(item[1].setpoint_kw - item[1].wish_kw)))
    beyond = point.beyond_limits
    for name, each in devices[:MOST_ROWS]:
        plan = ("", "") if each.kind == "grid" else (_power(each.wish_kw), _power(each.setpoint_kw))
        row = (name, each.kind, *plan, _power(each.p_kw), _power(each.q_kvar), device_note(each))
        table.add_row(*row, style="red" if name in beyond else None)
    return table


def _lines(point: SitePoint) -> Table:
    table = _table("line", numbers=("kW", "kvar", "A", "loading"))
    table.add_column()
    lines = point.lines
    for k in sorted(range(len(lines)), key=lambda k: -round(lines[k].loading, 9))[:MOST_ROWS]:
        line = lines[k]
        is_over = line.loading > OVERLOAD
        numbers = (_power(line.flow_kw), _power(point.flows_kvar[k]), f"{point.currents_a[k]:.1f}")
        note = "OVERLOADED" if is_over else "" if line.closed else "open"
        table.add_row(line.name, *numbers, f"{line.loading:.4f}", note, style="red" if is_over else None)
    return table


def _voltages(point: SitePoint) -> Table:
    table = _table("bus", numbers=("pu", "band"))
    table.add_column()
    bands = dict(zip(point.voltages_pu, point.grid.bands_pu, strict=True))
    outside = set(point.out_of_band)

    def margin_pu(bus: str) -> float:
        return min(point.voltages_pu[bus] - bands[bus].low, bands[bus].high - point.voltages_pu[bus])

    for bus in sorted(bands, key=margin_pu)[:MOST_ROWS]:
        voltage_pu = point.voltages_pu[bus]
        note = "OUTSIDE" if bus in outside else "" if voltage_pu else "DARK"
        band = f"{bands[bus].low:g} to {bands[bus].high:g}"
        table.add_row(bus, f"{voltage_pu:.4f}", band, note, style="red" if note else None)
    return table


def _table(*texts: str, numbers: tuple[str, ...]) -> Table:
    columns = [Column(name, overflow="fold") for name in texts] + [
        Column(name, justify="right") for name in numbers
    ]
    return Table(*columns, box=None, pad_edge=False)


def _power(value: float) -> str:
    return f"{round(value, 2) + 0.0:.2f}"

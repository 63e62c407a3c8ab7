"""What an installer must know of a device before leaving it to the gateway, in words."""

from collections.abc import Iterator

from evengrid_gateway.orders import CommandLimits, active_lever
from evengrid_gateway.sources import Levers
from evengrid_gateway.sunspec.levers import Lever
from evengrid_gateway.sunspec.readings import RawReading
from evengrid_grid.devices.parts import Converter, SiteDevice
from evengrid_grid.state import DeviceSetPoint


def of_meter(sample: RawReading) -> Iterator[str]:
    if sample.q_kvar is None:
        yield "gives no reactive power, which is taken as 0"
    if not sample.currents_a:
        yield "gives no current for each phase, so the phases are taken as balanced"


def of_levers(part: SiteDevice, limits: CommandLimits, levers: Levers, *, reverts: bool) -> Iterator[str]:
    active = active_lever(levers)
    if not active:
        yield "offers no control of its power; give it `control: none`, so that the others' fallback is safe"
        return
    if fate := _fate(active, limits.fallback, reverts=reverts):
        yield fate
    if isinstance(part, Converter) and part.kvar_range and "reactive" not in levers:
        yield "offers no control of its reactive power, so max_kvar goes unused"
    if active.action == "ceiling" and active.reach.high < 0.8 * part.size_kva:
        yield f"is rated {active.reach.high:g} kW, against {part.size_kva:g} in the file; is it the one?"


def _fate(lever: Lever, fallback: DeviceSetPoint, *, reverts: bool) -> str:
    """What becomes of it if the gateway dies, unless that is its fallback."""
    if not (lever.timer and reverts):
        why = "is told not to revert" if lever.timer else "has no revert timer"
        return f"{why}: if the gateway dies it KEEPS ITS LAST SETTING, which may be full power"
    if lever.has_fallback or fallback.p_kw is None:
        return ""
    fate = (
        "RETURNS TO FULL POWER"
        if lever.action == "ceiling"
        else "RETURNS TO ITS OWN CONTROL, up to full power"
    )
    return (
        f"has no fallback value in {lever.source}: if the gateway dies it {fate}, "
        f"not to {abs(fallback.p_kw):.4g} kW"
    )


def setpoint_text(setpoint: DeviceSetPoint, *, kind: str) -> str:
    parts = []
    if setpoint.p_kw is not None:
        is_limit = kind in ("pv", "load")
        parts.append(f"at most {abs(setpoint.p_kw):.2f} kW" if is_limit else f"{setpoint.p_kw:.2f} kW")
    if setpoint.q_kvar is not None:
        parts.append(f"{setpoint.q_kvar:.2f} kvar")
    return " and ".join(parts) or ("no limit" if kind in ("pv", "load") else "its own control")

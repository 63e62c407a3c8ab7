"""The controls of SunSpec models 123, 124 and 704, and the control points that a device's registers give."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Literal

from evengrid_gateway.control_points import ControlAction, ControlPoint, PointWrite, WritablePoint
from evengrid_gateway.sunspec.makes import make_of
from evengrid_gateway.sunspec.model_chain import ModelBlock
from evengrid_gateway.sunspec.models import POINTS
from evengrid_gateway.sunspec.nameplate import SunSpecNameplate
from evengrid_grid.numeric import Span

CONTROL_MODELS = (704, 124, 123)
UNRATED = 1e9


@dataclass(frozen=True, kw_only=True)
class SunSpecControl:
    """One control of a SunSpec model, by the names of the points that make it up."""

    model: int
    action: ControlAction
    value: str
    percent_of: Literal["max_kw", "max_kvar", "WChaMax"] | None = None
    """The rating that the value is a percentage of, or None if the value is in watts or vars."""
    enable: str
    enabled_as: int = 1
    timer: str
    mirror: str = ""
    mode: str = ""
    mode_is: int = 0
    window: str = ""
    """The point for a random delay before a command acts, which an earlier controller may have set."""

    @property
    def fallback(self) -> str:
        return f"{self.value}Rvrt"

    @property
    def fallback_enable(self) -> str:
        return f"{self.enable}Rvrt"

    def base(self, block: ModelBlock, nameplate: SunSpecNameplate) -> float | None:
        """Returns the kW or kvar of one percent, watt or var. None if the device lacks the rating."""
        if not self.percent_of:
            return 1e-3
        if self.percent_of == "WChaMax":
            return (block.value("WChaMax") or 0.0) / 1e5 or None
        return (getattr(nameplate, self.percent_of) or 0.0) / 100 or None


_LIMIT_704 = SunSpecControl(
    model=704,
    action="ceiling",
    value="WMaxLimPct",
    percent_of="max_kw",
    enable="WMaxLimPctEna",
    timer="WMaxLimPctRvrtTms",
)
_POWER_704 = SunSpecControl(
    model=704, action="power", value="WSet", enable="WSetEna", timer="WSetRvrtTms", mode="WSetMod", mode_is=1
)
_REACTIVE_704 = SunSpecControl(
    model=704,
    action="reactive",
    value="VarSet",
    enable="VarSetEna",
    timer="VarSetRvrtTms",
    mode="VarSetMod",
    mode_is=4,
)
_POWER_124 = SunSpecControl(
    model=124,
    action="power",
    value="OutWRte",
    mirror="InWRte",
    percent_of="WChaMax",
    enable="StorCtl_Mod",
    enabled_as=0b11,
    timer="InOutWRte_RvrtTms",
    window="InOutWRte_WinTms",
)
_LIMIT_123 = replace(
    _LIMIT_704, model=123, enable="WMaxLim_Ena", timer="WMaxLimPct_RvrtTms", window="WMaxLimPct_WinTms"
)
_REACTIVE_123 = SunSpecControl(
    model=123,
    action="reactive",
    value="VArMaxPct",
    percent_of="max_kvar",
    enable="VArPct_Ena",
    timer="VArPct_RvrtTms",
    mode="VArPct_Mod",
    mode_is=2,
    window="VArPct_WinTms",
)
CONTROLS = (
    _LIMIT_704,
    _POWER_704,
    replace(_POWER_704, value="WSetPct", percent_of="max_kw", mode_is=0),
    _REACTIVE_704,
    replace(_REACTIVE_704, value="VarSetPct", percent_of="max_kw", mode_is=0),
    _POWER_124,
    _LIMIT_123,
    _REACTIVE_123,
    replace(_REACTIVE_123, value="VArWMaxPct", percent_of="max_kw", mode_is=1),
)
"""Of the controls with one action, the first that a device implements is used."""


def control_points_of(
    blocks: Iterable[ModelBlock], nameplate: SunSpecNameplate, *, kvar_sign: int = 1
) -> dict[ControlAction, ControlPoint]:
    """Returns the best control point that the device implements for each action."""
    by_model = {block.location.model: block for block in blocks}
    control_points: dict[ControlAction, ControlPoint] = {}
    for control in CONTROLS:
        if control.model in by_model and control.action not in control_points:
            sign = kvar_sign if control.action == "reactive" else 1
            if control_point := control_point_of(control, by_model[control.model], nameplate, sign=sign):
                control_points[control.action] = control_point
    return control_points


def control_point_of(
    control: SunSpecControl, block: ModelBlock, nameplate: SunSpecNameplate, *, sign: int = 1
) -> ControlPoint | None:
    make = make_of(nameplate.manufacturer)

    def point(name: str, scale: float = 1.0) -> WritablePoint | None:
        readback = block.count(name)
        is_write_only = make.is_limit_write_only and control.model == 123 and name == "WMaxLimPct"
        factor = None if readback is None and not is_write_only else block.factor(name)
        if factor is None:
            return None
        layout = POINTS[control.model][name]
        address = block.location.address + layout.offset
        return WritablePoint(
            name=name,
            address=address,
            kind=layout.kind,
            scale=scale * factor,
            readback=readback,
            is_write_only=is_write_only,
        )

    base = control.base(block, nameplate)
    if not base:
        return None
    value = point(control.value, sign * base)
    enable = point(control.enable)
    mirror = point(control.mirror, -base)
    mode = point(control.mode)
    if not (value and enable) or (control.mirror and not mirror) or (control.mode and not mode):
        return None
    modes = [PointWrite(mode, control.mode_is, "mode")] if mode else []
    if (window := point(control.window)) and window.readback:
        modes.append(PointWrite(window, 0, "safeguard"))
    return ControlPoint(
        action=control.action,
        source=f"model {control.model}",
        capability=_capability(control, nameplate, most=100 * base if control.percent_of else UNRATED),
        value=value,
        mirror=mirror,
        enable=enable,
        enabled_as=control.enabled_as,
        is_enable_in_flash=make.is_enable_in_flash,
        acts_on_enable=make.acts_on_enable,
        modes=tuple(modes),
        releases=(PointWrite(enable, 0, "enable"),),
        timer=point(control.timer),
        is_timer_unstoppable=make.is_timer_unstoppable,
        fallback=point(control.fallback, sign * base),
        fallback_enable=point(control.fallback_enable),
    )


def _capability(control: SunSpecControl, nameplate: SunSpecNameplate, *, most: float) -> Span:
    if control.action == "ceiling":
        return Span(low=0.0, high=most)
    if control.action == "reactive":
        return Span(
            low=-min(nameplate.absorbed_kvar or most, most), high=min(nameplate.max_kvar or most, most)
        )
    most = min(nameplate.max_kw or most, most)
    return Span(low=-min(nameplate.charge_kw or most, most), high=min(nameplate.discharge_kw or most, most))

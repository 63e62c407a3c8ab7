"""Turns the registers of a SunSpec inverter or meter model into a reading, or the reason for none."""

from collections.abc import Sequence
from typing import NamedTuple

from evengrid_gateway.readings import Asleep, DeviceError, RawReading, ZeroFrame
from evengrid_gateway.sunspec.model_chain import ModelBlock
from evengrid_gateway.sunspec.models import INVERTERS
from evengrid_grid.schema.circuit import ROOT_3

STATES = ("off", "asleep", "starting", "running", "throttled", "shutting down", "fault", "standby")
"""An inverter's operating states. Model 701 numbers them from 0, and the older models from 1."""
SOC_POINTS = {713: "SoC", 802: "SoC", 124: "ChaState"}


class PhaseNames(NamedTuple):
    currents: Sequence[str]
    to_neutral: Sequence[str]
    between: Sequence[str]
    active: Sequence[str]
    reactive: Sequence[str]


def phase_names(model: int) -> PhaseNames:
    if model == 701:
        return PhaseNames(
            currents=("AL1", "AL2", "AL3"),
            to_neutral=("VL1", "VL2", "VL3"),
            between=("VL1L2", "VL2L3", "VL3L1"),
            active=("WL1", "WL2", "WL3"),
            reactive=("VarL1", "VarL2", "VarL3"),
        )
    return PhaseNames(
        currents=("AphA", "AphB", "AphC"),
        to_neutral=("PhVphA", "PhVphB", "PhVphC"),
        between=("PPVphAB", "PPVphBC", "PPVphCA"),
        active=("WphA", "WphB", "WphC"),
        reactive=("VARphA", "VARphB", "VARphC"),
    )


def reading_of(
    block: ModelBlock, *, phases: Sequence[int] | None = None, may_sleep: bool = True
) -> RawReading:
    """Returns a model's reading of these `phases`, counted from 0, or of all. Raises `DeviceError`.

    Without `may_sleep`, an idle inverter reads 0, as a battery's must.
    """
    model = block.location.model
    phases = phases or range(_phases_of(block))
    state = _state_of(block)
    watts = block.value("W")
    voltages = _voltages(block, phases)
    is_dead = bool(voltages.kv) and not any(voltages.kv)
    if not watts and state in ("off", "asleep", "standby") and (is_dead or watts is None):
        raise Asleep
    if not watts and state in ("off", "asleep") and may_sleep:
        raise Asleep
    if watts is None:
        raise DeviceError("its power is not implemented" + (", as at night" if model in INVERTERS else ""))
    if is_dead and not watts:
        raise ZeroFrame
    names = phase_names(model)
    currents_a = _values(block, [names.currents[n] for n in phases])
    reactive = [block.value(name) for name in ("VAr", "VAR", "Var")]
    return RawReading(
        p_kw=watts / 1000,
        q_kvar=next((each / 1000 for each in reactive if each is not None), None),
        phase_kw=tuple(each / 1000 for each in _values(block, [names.active[n] for n in phases])),
        phase_kvar=tuple(each / 1000 for each in _values(block, [names.reactive[n] for n in phases])),
        currents_a=tuple(map(abs, currents_a)),
        voltages_kv=voltages.kv,
        is_to_neutral=voltages.is_to_neutral,
        step_a=block.step(names.currents[phases[0]]) if currents_a else 0.0,
        step_kv=voltages.step_kv,
        frequency_hz=block.value("Hz") or None,
        state=state,
    )


def wired_phases(block: ModelBlock) -> list[int] | None:
    """Returns the phases that are wired, if those are fewer than the model has, as on two wires."""
    names = phase_names(block.location.model).to_neutral[: _phases_of(block)]
    return live_phases([block.value(name) or 0.0 for name in names])


def live_phases(voltages: Sequence[float]) -> list[int] | None:
    """Returns the phases that have a voltage, or None if all have, or none has."""
    live = [n for n, each in enumerate(voltages) if each > max(voltages) / 2]
    return live if 0 < len(live) < len(voltages) else None


def soc_of(block: ModelBlock) -> float | None:
    percent = block.value(SOC_POINTS[block.location.model])
    return percent / 100 if percent is not None and percent <= 100 else None


def _phases_of(block: ModelBlock) -> int:
    if block.location.model != 701:
        return min(block.location.model % 10, 3)
    wiring = block.count("ACType")
    return 3 if wiring is None else min(int(wiring) + 1, 3)


def _state_of(block: ModelBlock) -> str | None:
    is_new = block.location.model == 701
    number = block.count("InvSt" if is_new else "St")
    return dict(enumerate(STATES, start=0 if is_new else 1)).get(int(number)) if number is not None else None


class _PhaseVoltages(NamedTuple):
    kv: tuple[float, ...]
    step_kv: float
    is_to_neutral: bool = True


def _voltages(block: ModelBlock, phases: Sequence[int]) -> _PhaseVoltages:
    """Returns the voltages to neutral, which show the worst phase; or else those between phases."""
    names = phase_names(block.location.model)
    choices = [
        ([name for n, name in enumerate(names.between) if {n, (n + 1) % 3} == set(phases)], 1.0),
        ([names.to_neutral[n] for n in phases], ROOT_3),
        (names.between if len(phases) == 3 else (), 1.0),
        (("PhV",), ROOT_3),
        (("LNV",), ROOT_3),
        (("LLV",), 1.0),
    ]
    found = [
        _PhaseVoltages(
            kv=tuple(factor * each / 1000 for each in volts),
            step_kv=factor * block.step(points[0]) / 1000,
            is_to_neutral=factor == ROOT_3 and len(points) == len(phases),
        )
        for points, factor in choices
        if (volts := _values(block, points))
    ]
    return next((each for each in found if any(each.kv)), found[0] if found else _PhaseVoltages((), 0.0))


def _values(block: ModelBlock, names: Sequence[str]) -> list[float]:
    """Returns the values of these points, or an empty list if any is not implemented."""
    values = [value for name in names if (value := block.value(name)) is not None]
    return values if len(values) == len(names) else []

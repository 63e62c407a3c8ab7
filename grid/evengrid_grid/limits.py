"""When a value is outside its limit, and which verdicts follow. No other module holds a threshold.

A value that is held at its limit is inside it, whatever the rounding. Every rule takes floats, or arrays
with an entry for each line, bus or time step.
"""

from typing import Literal, get_args

from msgspec import Struct

from evengrid_grid.numeric import FloatOrArray, Num, Span, larger

OVERLOAD = 1 + 1e-6
"""A loading above this is an overload."""
SAME_LOADING = 1e-6
"""Loadings this close are a tie, as those of lines in series are."""
VOLTAGE_ROUNDING_PU = 1e-6
POWER_ROUNDING_KW = 1e-4
ALARMING_FREQUENCY = 0.02
"""The largest frequency offset that is no alarm, as a share of nominal. EN 50160 allows an island this."""
MOST_UNBALANCE_PERCENT = 2.0
"""The voltage unbalance factor that EN 50160 allows. It is reported, and no law holds it."""

Verdict = Literal[
    "lost synchronism", "voltage collapse", "dark buses", "overloaded", "voltage out", "mains over limit",
    "supply short", "supply too high", "frequency out", "no overload",
]  # fmt: skip
VERDICTS: tuple[Verdict, ...] = get_args(Verdict)
"""All verdicts, the gravest first."""
HEALTHY: Verdict = "no overload"
DARK_VERDICTS: tuple[Verdict, ...] = ("lost synchronism", "voltage collapse", "dark buses")


def is_overloaded(loading: Num) -> Num:
    return loading > OVERLOAD


def band_margin_pu(voltage_pu: Num, band_pu: Span) -> Num:
    """The distance from a live bus's voltage to the nearer end of its band; negative outside the band."""
    return -larger(band_pu.low - voltage_pu, voltage_pu - band_pu.high)


def excess_pu(voltage_pu: Num, band_pu: Span) -> Num:
    """How far a voltage is outside its band. 0 inside it, and for the voltage 0 of a dark or unread bus."""
    excess = -band_margin_pu(voltage_pu, band_pu)
    return excess * ((excess > VOLTAGE_ROUNDING_PU) & (voltage_pu > 0)) + 0.0


def excess_kw(p_kw: Num, *, min_kw: Num, max_kw: Num) -> Num:
    """How far a power is outside its range, or 0."""
    excess = larger(larger(min_kw - p_kw, p_kw - max_kw), 0.0)
    return excess * (excess > larger(1e-6 * abs(p_kw), POWER_ROUNDING_KW))


def is_alarming(offset_hz: Num, *, nominal_hz: float) -> Num:
    return abs(offset_hz) > ALARMING_FREQUENCY * nominal_hz


def withheld_kw(*, wish_kw: FloatOrArray, p_kw: FloatOrArray) -> FloatOrArray:
    """Curtailed generation or dimmed load: how far the power falls short of the wish."""
    short_kw: FloatOrArray = larger(abs(wish_kw) - abs(p_kw), 0.0)
    return short_kw


class Extremes(Struct, frozen=True, gc=False, kw_only=True):
    """The worst value of each quantity that has a limit: floats for one state, or arrays by time step."""

    loading: Num
    dark_buses: Num
    offset_hz: Num
    """The frequency that is furthest from nominal, less the nominal."""
    voltage_excess_pu: Num = 0.0
    mains_excess_kw: Num = 0.0
    lacking_kw: Num = 0.0
    """In the paper's model, the load beyond all suppliers' maxima. `surplus_kw` is that below the minima."""
    surplus_kw: Num = 0.0


def violations_in(extremes: Extremes, *, nominal_hz: float) -> dict[Verdict, Num]:
    """Whether each verdict applies, as a flag or as flags by time step. The gravest comes first."""
    return {
        "dark buses": extremes.dark_buses > 0,
        "overloaded": is_overloaded(extremes.loading),
        "voltage out": extremes.voltage_excess_pu > 0,
        "mains over limit": extremes.mains_excess_kw > 0,
        "supply short": extremes.lacking_kw > 0,
        "supply too high": extremes.surplus_kw > 0,
        "frequency out": is_alarming(extremes.offset_hz, nominal_hz=nominal_hz),
    }


def verdict_text(verdict: Verdict) -> str:
    return verdict if verdict == HEALTHY else verdict.upper()

"""When a site counts as outside its limits. A value held at its limit does not, whatever the rounding."""

from evengrid_grid.sweeps.balance import Span

VOLTAGE_ROUNDING_PU = 1e-6
POWER_ROUNDING_KW = 1e-4
ALARMING_FREQUENCY = 0.02
"""As a share of the nominal frequency: what EN 50160 allows an island, 1 Hz in 50."""


def excess_pu(voltage_pu: float, band_pu: Span) -> float:
    """How far a live bus's voltage is outside its band, or 0."""
    excess = max(band_pu.low - voltage_pu, voltage_pu - band_pu.high)
    return excess if excess > VOLTAGE_ROUNDING_PU else 0.0


def is_alarming(offset_hz: float, *, nominal_hz: float) -> bool:
    return abs(offset_hz) > ALARMING_FREQUENCY * nominal_hz


def is_beyond(p_kw: float, *, min_kw: float, max_kw: float) -> bool:
    rounding_kw = max(POWER_ROUNDING_KW, 1e-6 * abs(p_kw))
    return not min_kw - rounding_kw <= p_kw <= max_kw + rounding_kw

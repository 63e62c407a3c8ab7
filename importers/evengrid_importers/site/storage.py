"""The energy of a battery. A power flow lets storage deliver whatever its charge; a site does not."""

from itertools import accumulate

from evengrid_grid.devices.parts import Battery
from evengrid_grid.numeric import Span
from evengrid_importers.remarks import Remarks
from evengrid_importers.supply import SupplySource

ASSUMED_HOURS = 2.0
_DEFAULT_EFFICIENCY: float = Battery.model_fields["efficiency"].default


def energy_keys(
    source: SupplySource, *, rated_kva: float, step_h: float, remarks: Remarks
) -> dict[str, float]:
    """`step_h` is the length of each step of its profile."""
    unit = source.unit
    ac = unit.ac
    capacity_kwh = ac.capacity_kwh or ASSUMED_HOURS * rated_kva
    if not ac.capacity_kwh:
        remarks.note(f"storage without a capacity holds {ASSUMED_HOURS:g} hours of its rating", unit.element)
    efficiency = ac.efficiency or _DEFAULT_EFFICIENCY
    stored_kw = [-p_kw / efficiency if p_kw > 0 else -p_kw * efficiency for p_kw in ac.profile_kw or ()]
    gains = list(accumulate((each * step_h / capacity_kwh for each in stored_kw), initial=0.0))
    fitting = Span(low=-min(gains), high=1 - max(gains))
    middle = (fitting.low + fitting.high) / 2
    if fitting.low > fitting.high:
        remarks.caveat(
            "storage is too small for its profile, and stops when it is empty or full", unit.element
        )
        # At neither end, where it could not give the file's own output.
        soc = min(max(middle, 0.01), 0.99)
    elif ac.soc is None:
        remarks.note("storage without a charge starts midway", unit.element)
        soc = middle
    elif fitting.low <= ac.soc <= fitting.high and not _is_blocked(ac.soc, source.p_kw):
        soc = ac.soc
    else:
        remarks.caveat(
            "storage that is too empty or too full for the output that the file gives starts midway",
            unit.element,
        )
        soc = middle
    return {"capacity_kwh": capacity_kwh, "soc": soc, "efficiency": efficiency}


def _is_blocked(soc: float, p_kw: float) -> bool:
    return (soc <= 0 and p_kw > 0) or (soc >= 1 and p_kw < 0)

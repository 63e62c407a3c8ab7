"""The kind `grid`: the connection to the public grid."""

from typing import Literal

from evengrid_grid.devices.kind import DevicePart, Injection, PowerRange, Values
from evengrid_grid.fields import NonNegative, PerUnit
from evengrid_grid.numeric import Num

UNLIMITED_PER_LINE_KVA = 1000.0
LEAST_UNLIMITED_KW = 1e5


def unlimited_kw(lines_kva: float) -> float:
    """A finite stand-in for a mains limit that the file leaves out, far beyond what its bus's lines carry."""
    return max(UNLIMITED_PER_LINE_KVA * lines_kva, LEAST_UNLIMITED_KW)


class Mains(DevicePart):
    """The connection to the public grid. It balances its island, and moving it costs nothing."""

    role = "grid"
    quantities = ("voltage_pu", "max_import_kw", "max_export_kw")
    default_cost = 0.0

    kind: Literal["grid"]
    voltage_pu: PerUnit = 1.0
    """The voltage that it holds its bus at."""
    max_import_kw: NonNegative | None = None
    """An import limit for the controllers to keep. The mains delivers beyond it, and that is reported."""
    max_export_kw: NonNegative | None = None
    """An export limit for the controllers to keep. The mains takes more than that, and it is reported."""

    @property
    def can_form(self) -> bool:
        return True

    def power_range(self, values: Values) -> PowerRange:
        """Its export and import limits. `values` must have `unlimited_kw` for any the file leaves out."""
        return PowerRange(min_kw=0.0 - values["max_export_kw"], max_kw=values["max_import_kw"], wish_kw=0.0)

    def feasible_power(self, p_kw: Num, q_kvar: Num, *, min_kw: Num, max_kw: Num) -> Injection:
        """It follows no set-point. As its island's slack, it delivers what the power flow finds."""
        return Injection(p_kw=0.0, q_kvar=0.0)

"""What an agent or a solver knows of a device that never changes."""

from msgspec import UNSET, Struct, UnsetType

from evengrid_grid.numeric import NonNegative, Positive, Real
from evengrid_grid.phases import PhaseName
from evengrid_grid.state import DeviceKind, Role, role_of

LOAD_COST = 0.6
"""The default cost of each kWh that a load is dimmed by."""
PAUSING_COST = 1.2
"""The same for a load that pauses. It is above any source's, so that an island supplies what is granted."""


class Nameplate(Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True, kw_only=True):
    """A device's fixed data. Its present range and its wish come with each meter reading."""

    kind: DeviceKind
    cost_per_kwh: NonNegative
    rated_kva: NonNegative = 0.0
    """The rating of its converter; 0 for the mains and for a load."""
    rated_kw: Positive | None = None
    """The most that a load ever draws, if that is known."""
    min_kvar: Real = 0.0
    max_kvar: Real = 0.0
    """The most reactive power that may be asked for. It equals `min_kvar` if none can be."""
    kvar_per_kw: Real = 0.0
    """The reactive power that a load draws with each kW."""
    can_form: bool = False
    response_s: NonNegative = 0.0
    ramp_kw_per_s: Positive | None = None
    fallback_kw: NonNegative | None = None
    """The most that it delivers or draws without communication. None if it needs no limit."""
    pauses: bool = False
    """Whether it is a load that is off or at no less than some least, and so takes its turn in a queue."""
    catches_up: bool = True
    """False for a load that loses what it is dimmed by."""
    acts_as: Role | UnsetType = UNSET
    """The role of a kind that is not itself one of the roles."""
    phases: tuple[PhaseName, ...] | UnsetType = UNSET
    """The phases that it is wired to, in the order of its terminals, if its file names any."""

    @property
    def role(self) -> Role:
        return role_of(self.kind, self.acts_as)

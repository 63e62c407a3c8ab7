"""The state of a network at one instant, and the records of its devices and its history.

The plant, the gateways' monitor, the solvers and recordings all give a `State`, and every view takes one.
These structs also cross the wire as they are, so their field names and order are released. Agents import
this module, so it loads neither numpy nor pydantic.
"""

from collections.abc import Sequence
from typing import Annotated, Literal, cast, get_args

from msgspec import UNSET, Meta, Struct, UnsetType

from evengrid_grid.limits import withheld_kw
from evengrid_grid.numeric import NonNegative, Real, clamp
from evengrid_grid.phases import PHASES, ByPhase, Conductor, PhaseName, on_conductor, phase_shares
from evengrid_grid.sessions import ROUNDING, Charging

Role = Literal["grid", "pv", "battery", "generator", "load"]
"""How controllers treat a device: as the mains, curtailable generation, storage, dispatchable generation,
or a load that can be dimmed. Each role is named after the built-in kind that has it."""
ROLES: tuple[Role, ...] = get_args(Role)
DeviceKind = Annotated[str, Meta(pattern=r"^[a-z][a-z0-9_-]{0,31}\Z")]
"""What a site's file calls a device."""


def role_of(kind: str, acts_as: Role | UnsetType = UNSET) -> Role:
    """The stated role, or else the kind's own. Raises `ValueError` for a kind that is no role."""
    if not acts_as and kind not in ROLES:
        raise ValueError(f"a device of kind {kind!r} must say which role it acts as")
    return acts_as or cast(Role, kind)


class Abilities(Struct, frozen=True, gc=False, kw_only=True):
    """What a real device can be set to, which may be less than its site's file says."""

    min_kvar: Real
    max_kvar: Real
    step_kw: NonNegative = 0.0
    """The resolution of its limit: that of PV or a load is rounded down to a multiple of this."""


class DeviceSetPoint(Struct, frozen=True, gc=False, omit_defaults=True):
    """What is asked of one of a site's devices, positive into the grid. None leaves it to its wish."""

    p_kw: Real | None = None
    q_kvar: Real | None = None
    current_a: NonNegative | None = None
    """For a charger, the most current on each phase, whatever car comes. It takes the place of `p_kw`."""


FREE = DeviceSetPoint()


class DeviceReading(Struct, frozen=True, gc=False, kw_only=True):
    """One of a site's devices. Power is positive into the grid, so a load's is negative."""

    kind: DeviceKind
    online: bool
    forming: bool
    """Whether it holds its island now, in which case the island decides its power."""
    p_kw: Real
    q_kvar: Real
    setpoint_kw: Real
    """What it is heading for: what was asked, or else its wish, within its present range."""
    setpoint_kvar: Real
    wish_kw: Real
    wish_kvar: Real = 0.0
    min_kw: Real
    max_kw: Real
    asked: DeviceSetPoint = DeviceSetPoint()
    soc: Real | None = None
    deferred_kwh: Real | None = None
    """What a dimmed load has still to catch up on."""
    demand_kw: Real | UnsetType = UNSET
    """A load's demand while it has a backlog, since its wish then includes catching up."""
    abilities: Abilities | UnsetType = UNSET
    """What a real device can be set to. A simulated one has no such record."""
    acts_as: Role | UnsetType = UNSET
    """The role of a kind that is not itself one of the roles."""
    phases: tuple[PhaseName, ...] | UnsetType = UNSET
    """The phases that its power is on now, in equal parts; absent for all three. A car may use fewer than
    its charger has."""
    phase_kw: ByPhase | UnsetType = UNSET
    phase_kvar: ByPhase | UnsetType = UNSET
    """The power on each phase, of a device that holds an unbalanced site and so has no equal parts."""
    least_kw: NonNegative | UnsetType = UNSET
    """Of a load that can pause, the least that it draws while it is on. It takes a lower limit as off."""
    missed_kwh: NonNegative | UnsetType = UNSET
    """What a load has lost for good, or what a charger's cars have left without, if anything."""
    charging: Charging | UnsetType = UNSET

    def __post_init__(self) -> None:
        role_of(self.kind, self.acts_as)

    @property
    def role(self) -> Role:
        return self.acts_as or cast(Role, self.kind)

    @property
    def shares(self) -> ByPhase:
        """The share of a change in its power that falls on each phase."""
        return phase_shares(self.phases or None)

    @property
    def withheld_kw(self) -> float:
        """By how much generation is curtailed, or a load dimmed. It has a meaning only on a live bus."""
        # A real device's wish is an estimate, which says nothing of curtailment unless a limit is in force.
        is_unlimited = self.abilities and abs(self.setpoint_kw) >= abs(self.wish_kw)
        if not self.online or self.role not in ("pv", "load") or is_unlimited:
            return 0.0
        return withheld_kw(wish_kw=self.wish_kw, p_kw=self.p_kw)

    def at_current(self, limit_a: float) -> DeviceSetPoint:
        """The set-point under which a charger offers as much as it can within this current."""
        assert self.charging
        rating = self.charging.rating
        offered_a = rating.offered_a(limit_a)
        return DeviceSetPoint(
            p_kw=0.0 - rating.power_kw(offered_a, phases=len(self.phases or PHASES)), current_a=offered_a
        )

    def held_to(self, limit_kw: float) -> DeviceSetPoint:
        """The set-point under which it delivers or draws at most this much, unless it holds an island."""
        if self.forming:
            return DeviceSetPoint()
        if self.charging:
            return self.at_current(self.charging.rating.fixed_limit_a(limit_kw))
        if self.least_kw and limit_kw < self.least_kw * (1 - ROUNDING):
            limit_kw = 0.0
        if self.role in ("pv", "load"):
            return DeviceSetPoint(p_kw=limit_kw if self.role == "pv" else 0.0 - limit_kw)
        return DeviceSetPoint(p_kw=clamp(self.wish_kw, -limit_kw, limit_kw) + 0.0)


class Peak(Struct, frozen=True):
    """The highest loading that any line has had."""

    loading: float
    line: str
    t_s: float
    conductor: Conductor | UnsetType = UNSET

    @property
    def place(self) -> str:
        """The line, with the conductor on an unbalanced site."""
        return on_conductor(self.line, self.conductor or None)


class BusVoltage(Struct, frozen=True):
    bus: str
    voltage_pu: float
    t_s: float
    phase: PhaseName | UnsetType = UNSET

    @property
    def place(self) -> str:
        """The bus, with the phase on an unbalanced site."""
        return on_conductor(self.bus, self.phase or None)


class AcTotals(Struct, frozen=True, kw_only=True):
    """A site's history, kept at every step of the plant. Energy counts the site's own clock."""

    lowest: BusVoltage | None = None
    highest: BusVoltage | None = None
    furthest_out: BusVoltage | None = None
    """The voltage that was furthest outside its band, if any was."""
    overloaded_s: float = 0.0
    """The time for which any line was overloaded."""
    voltage_violated_s: float = 0.0
    beyond_limits_s: float = 0.0
    """The time for which the mains was beyond its max_import_kw or max_export_kw."""
    dark_s: float = 0.0
    """The time for which any bus was dark."""
    voltage_collapse: bool = False
    curtailed_kwh: float = 0.0
    losses_kwh: float = 0.0
    furthest_offset_hz: float = 0.0
    """The frequency of a live bus that was furthest from nominal, less the nominal."""


class Unread(Struct, frozen=True, kw_only=True):
    """The indices at which a state's lists hold no reading, but only a number that means nothing."""

    buses: list[int]
    loads: list[int]
    lines: list[int]
    devices: list[int]

    @property
    def hides_the_optimum(self) -> bool:
        return bool(self.buses or self.lines or self.loads)


_ALL_READ = Unread(buses=[], loads=[], lines=[], devices=[])


TapBlock = Literal["raise", "lower"]
"""The way in which a blocked tap changer may not move the voltage of its low side."""


class TapReading(Struct, frozen=True, gc=False, kw_only=True):
    """An automatic tap changer."""

    position: int
    operations: int
    """The steps that it has taken since it was at the file's position."""


class PhaseState(Struct, frozen=True, kw_only=True):
    """The channels that an unbalanced site adds to a state. Lists go by bus or by line."""

    voltages_pu: list[ByPhase]
    """Each bus's voltages to the neutral, or 0 where it is dark."""
    loads_kw: list[ByPhase]
    loads_kvar: list[ByPhase]
    """Each bus's whole load, with a third of its balanced load on each phase."""
    flows_kw: list[ByPhase]
    flows_kvar: list[ByPhase]
    currents_a: list[ByPhase]
    """Each line's currents at its from end, where the flows are taken too."""
    neutral_a: list[float]
    """The current in each line's neutral; at a cable's worse end, and at a transformer's low end."""
    loadings: list[tuple[float, float, float, float, float]]
    """Each line's loading for each of `CONDUCTORS`, at its worse end; 0 for an unbalance with no limit."""
    unbalance_factors: list[float] | UnsetType = UNSET
    """Each bus's negative-sequence voltage over its positive-sequence one. Meters lack the angles for it."""


class AcState(Struct, frozen=True, kw_only=True):
    """The channels that an AC power flow adds to a state. Lists go by line, bus or device."""

    loadings: list[float]
    """Each line's current over its rating, at its worse end and in its worst conductor."""
    flows_kvar: list[float]
    """Each line's reactive power at its from end, where `flows_kw` and `currents_a` are taken too."""
    currents_a: list[float]
    """On an unbalanced site, that of the highest phase."""
    voltages_pu: list[float]
    """Each bus's voltage, or 0 where it is dark; on an unbalanced site, the nearest to an end of its band."""
    loads_kvar: list[float]
    devices: list[DeviceReading]
    losses_kw: float
    unread: Unread | UnsetType = UNSET
    taps: dict[str, TapReading] | UnsetType = UNSET
    """The tap changers, by the name of their line."""
    phases: PhaseState | UnsetType = UNSET

    @property
    def gaps(self) -> Unread:
        return self.unread or _ALL_READ


class State(Struct, frozen=True):
    """The whole network at one instant. Lists follow the grid file's order of lines or of buses."""

    t_s: float
    flows_kw: list[float]
    closed: list[bool]
    controllable: list[bool]
    energised: list[bool]
    frequencies_hz: list[float]
    loads_kw: list[float]
    supplying: list[bool]
    setpoints_kw: list[float]
    outputs_kw: list[float]
    min_kw: list[float]
    max_kw: list[float]
    ac: AcState | UnsetType = UNSET

    @property
    def devices(self) -> list[DeviceReading]:
        """A site's devices. The paper's model has none, since its suppliers are in the lists by bus."""
        return self.ac.devices if self.ac else []

    @property
    def voltages_pu(self) -> list[float]:
        """Each bus's voltage, or 0 where it is dark or unread. The paper's model has none."""
        return self.ac.voltages_pu if self.ac else []

    @property
    def phases(self) -> PhaseState | None:
        """The channels by phase, which only an unbalanced site has."""
        return (self.ac and self.ac.phases) or None

    @property
    def voltages_by_phase_pu(self) -> Sequence[tuple[float, ...]]:
        """Each bus's voltages: three on an unbalanced site, and else one."""
        return self.phases.voltages_pu if self.phases else [(each,) for each in self.voltages_pu]

    @property
    def gaps(self) -> Unread:
        return self.ac.gaps if self.ac else _ALL_READ

"""A site as its file describes it. A `Site` that exists has passed every check."""

from typing import TYPE_CHECKING, Annotated, Literal, Self

from pydantic import Field, ValidationInfo, field_validator, model_validator

from evengrid_grid.controllers import DEFAULT_SITE_CONTROLLER, controllers_of
from evengrid_grid.devices.charger import Charger
from evengrid_grid.devices.registry import SiteDevice
from evengrid_grid.errors import GridError
from evengrid_grid.fields import PHASE_LOADS, Id, NonNegative, Part, Positive
from evengrid_grid.numeric import Span
from evengrid_grid.policy import Policy, Sharing
from evengrid_grid.schema.circuit import Circuit, circuit_of
from evengrid_grid.schema.lines import SiteLine
from evengrid_grid.schema.parts import Control, Kilovolts, Relay, SiteBus, VoltageBand
from evengrid_grid.schema.phase_checks import check_phases
from evengrid_grid.schema.scenario import Scenario
from evengrid_grid.schema.site_checks import check_site
from evengrid_grid.schema.year import YearTable

SITE_FORMAT = 2

if TYPE_CHECKING:
    SiteControllerName = str
else:
    SiteControllerName = Literal[tuple(controllers_of(SITE_FORMAT))]


class SiteControl(Control):
    law: SiteControllerName = DEFAULT_SITE_CONTROLLER
    limit: NonNegative = 0.9
    """Devices keep to their wishes while every line is under this loading, where 1 is its rating. 0 makes the
    highest loading as low as it can be."""
    fallback_after_s: Positive | None = None
    """How long an agent is cut off before its devices go to their fallback. By default, ten heartbeats."""
    voltage_margin_pu: NonNegative = 0.0
    """The newton law keeps every voltage this far inside its band."""
    mains_margin_kw: NonNegative = 0.0
    """The newton law keeps the mains this far inside max_import_kw and max_export_kw."""
    reserve_kw: NonNegative = 0.0
    """The power that the newton law keeps free, each way, on the device that holds an island's voltage. It is
    at least 5% of that device's rating."""
    sharing: Sharing = "efficient"
    """Where a voltage binds, whether the devices that help most yield first, or all that help yield alike."""


class Site(Part):
    """A radial site on AC physics."""

    format: Annotated[int, Field(ge=SITE_FORMAT, le=SITE_FORMAT)] = SITE_FORMAT
    name: Id = "site"
    """The second level of every MQTT topic. The file's name, if left out."""
    frequency_hz: Positive = 50.0
    voltage_kv: Kilovolts
    """The nominal voltage, line to line: 0.4 for 230/400 V. A bus may have its own."""
    voltage_band_pu: VoltageBand = (0.9, 1.1)
    """The lowest and the highest voltage allowed. A bus may have its own."""
    buses: tuple[SiteBus, ...]
    lines: tuple[SiteLine, ...] = ()
    devices: tuple[SiteDevice, ...]
    control: SiteControl = SiteControl()
    relay: Relay | None = None
    scenario: Scenario = Scenario()
    year: YearTable | None = None
    """What a study steps through if the scenario is empty. Importing a SimBench grid writes it."""
    left_out: tuple[str, ...] = ()
    """The buses of an imported file that no supply reaches. Every summary names them."""

    @field_validator("devices")
    @classmethod
    def _with_voltages(cls, devices: tuple[SiteDevice, ...], info: ValidationInfo) -> tuple[SiteDevice, ...]:
        """Tell each charger its bus's voltage. `info` lacks any key that has failed its own check."""
        own_kv = {bus.id: bus.voltage_kv for bus in info.data.get("buses", ())}
        site_kv = info.data.get("voltage_kv", 1.0)
        return tuple(
            each.at_voltage(own_kv.get(each.bus) or site_kv) if isinstance(each, Charger) else each
            for each in devices
        )

    @field_validator("scenario")
    @classmethod
    def _with_stays(cls, scenario: Scenario, info: ValidationInfo) -> Scenario:
        return scenario.at_chargers(info.data["devices"]) if "devices" in info.data else scenario

    @model_validator(mode="after")
    def _is_sound(self) -> Self:
        check_site(self)
        if self.is_unbalanced:
            check_phases(self)
            self._check_law_sees_phases()
        self._check_voltage_margin()
        return self

    def _check_law_sees_phases(self) -> None:
        usable = controllers_of(SITE_FORMAT, is_unbalanced=True)
        if self.control.law not in usable:
            raise GridError(
                f"the {self.control.law} controller sees only the sum of a line's phases, so it would miss "
                f"an overloaded one; on a site that names phases, choose from {', '.join(usable)}",
                ("control", "law"),
            )

    def _check_voltage_margin(self) -> None:
        margin_pu = self.control.voltage_margin_pu
        for bus, band in zip(self.buses, self.bands_pu, strict=True) if margin_pu else ():
            if band.low + margin_pu >= band.high - margin_pu:
                raise GridError(
                    f"{margin_pu:g} leaves nothing of the band of bus {bus.id}, "
                    f"{band.low:g} to {band.high:g} pu; 1% of the voltage is 0.01",
                    ("control", "voltage_margin_pu"),
                )

    @property
    def is_unbalanced(self) -> bool:
        """Whether any part names a phase. It looks at every part, so take it once."""
        return (
            any(device.phases for device in self.devices)
            or any(bus.phase_loads for bus in self.buses)
            or self.scenario.names_a_phase
            or any(each.quantity in PHASE_LOADS for each in (self.year.series if self.year else ()))
        )

    @property
    def policy(self) -> Policy:
        control = self.control
        pv_costs = [each.cost_per_kwh for each in self.devices if each.role == "pv"]
        return Policy(
            voltage_margin_pu=control.voltage_margin_pu,
            mains_margin_kw=control.mains_margin_kw,
            reserve_kw=control.reserve_kw,
            sharing=control.sharing,
            loss_cost_per_kwh=min(pv_costs, default=Policy().loss_cost_per_kwh),
        )

    # Each of these builds its list anew, so take it once.

    @property
    def supplied(self) -> list[bool]:
        """Whether each bus has a device."""
        buses = {device.bus for device in self.devices}
        return [bus.id in buses for bus in self.buses]

    @property
    def voltages_kv(self) -> list[float]:
        """Each bus's nominal voltage, line to line."""
        return [bus.voltage_kv or self.voltage_kv for bus in self.buses]

    @property
    def bands_pu(self) -> list[Span]:
        """Each bus's lowest and highest allowed voltage."""
        return [Span(*(bus.voltage_band_pu or self.voltage_band_pu)) for bus in self.buses]

    @property
    def circuits(self) -> list[Circuit]:
        """Each line's or transformer's pi model."""
        kv = {bus.id: bus.voltage_kv or self.voltage_kv for bus in self.buses}
        return [
            circuit_of(line, from_kv=kv[line.from_bus], to_kv=kv[line.to_bus], frequency_hz=self.frequency_hz)
            for line in self.lines
        ]

    @property
    def capacities_kw(self) -> list[float]:
        """What each line may carry at the nominal voltage and a power factor of 1."""
        return [circuit.capacity_kva for circuit in self.circuits]

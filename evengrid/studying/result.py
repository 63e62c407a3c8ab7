"""What one controller makes of a study's period."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from evengrid.runs.clock import Clock, span_text
from evengrid.studying.sessions import SessionResult, session_results
from evengrid.studying.time_steps import StepResults
from evengrid.studying.totals import StudySeries, StudyTotals, joined
from evengrid_grid.arrays import Flags, Vector
from evengrid_grid.assess import worst_conductor
from evengrid_grid.limits import MOST_UNBALANCE_PERCENT, violations_in
from evengrid_grid.notes import listed
from evengrid_grid.phases import CONDUCTORS, PHASES, Conductor, on_conductor
from evengrid_grid.schema.site import Site
from evengrid_grid.state import Role
from evengrid_grid.totals import time_in_violation

QUARTER_HOUR_S = 900.0
SAME_PEAK = 5e-5
"""The first step whose loading is this near the highest is named, since a line at its limit ties."""


class WorstStep(NamedTuple):
    value: float
    place: str
    t_s: float
    """The step's start, in seconds since the scenario's."""


def _named(names: Sequence[str], index: int) -> str | None:
    return names[index] if index >= 0 else None


class TapRecord(NamedTuple):
    """One tap changer over the period: its steps, and the positions between which it came to rest."""

    operations: int
    lowest: int
    highest: int


@dataclass(frozen=True, kw_only=True)
class DeviceEnergy:
    """One device's energy over the period."""

    kind: str
    role: Role
    wished_kwh: float
    """What the sun offered a PV system, or a flexible load demanded."""
    delivered_kwh: float
    """The energy that it fed into the grid. The mains delivers what the site imports."""
    drawn_kwh: float
    withheld_kwh: float
    """The energy that was curtailed or deferred."""
    left_kwh: float
    """A battery's charge at the end, what a flexible load has not made up, or what cars left without."""

    @property
    def withheld_share(self) -> float:
        return self.withheld_kwh / self.wished_kwh if self.wished_kwh else 0.0

    @property
    def throughput_kwh(self) -> float:
        return self.delivered_kwh + self.drawn_kwh

    def __getattr__(self, name: str) -> Any:
        return json_key(self, name)

    def as_json(self) -> dict[str, Any]:
        names = {
            "grid": {"import_kwh": self.delivered_kwh, "export_kwh": self.drawn_kwh},
            "pv": {
                "available_kwh": self.wished_kwh,
                "delivered_kwh": self.delivered_kwh,
                "curtailed_kwh": self.withheld_kwh,
            },
            "load": {
                "demand_kwh": self.wished_kwh,
                "drawn_kwh": self.drawn_kwh,
                "deferred_kwh": self.withheld_kwh,
                "never_made_up_kwh": self.left_kwh,
            },
            "battery": {
                "charged_kwh": self.drawn_kwh,
                "discharged_kwh": self.delivered_kwh,
                "throughput_kwh": self.throughput_kwh,
                "left_kwh": self.left_kwh,
            },
            "generator": {"delivered_kwh": self.delivered_kwh, "drawn_kwh": self.drawn_kwh},
        }
        return {"kind": self.kind, **names[self.role]}


class ControllerResult:
    """One controller's hours outside the limits, and its energies. A step counts if any part is outside."""

    def __init__(self, totals: StudyTotals, *, site: Site, edges_s: Vector, clock: Clock) -> None:
        self.totals = totals
        self.ledger = totals
        """The name under which the Python API released `totals`."""
        self.series: StudySeries = joined(totals.pieces)
        self._site = site
        self._is_unbalanced = totals.peak_conductor_loadings.shape[-1] > 0
        self._clock = clock
        self._starts_s = edges_s[:-1]
        self._hours = np.diff(edges_s) / 3600
        sums = totals.sums
        series = self.series
        self.sessions = session_results(
            site, edges_s, delivered_kwh=sums.session_kwh, pauses=sums.session_pauses
        )
        of_chargers: dict[str, list[SessionResult]] = {
            part.id: [] for part in site.devices if part.kind == "charger"
        }
        for session in self.sessions:
            of_chargers[session.charger].append(session)
        self.devices = {
            part.id: DeviceEnergy(
                kind=part.kind,
                role=part.role,
                wished_kwh=sums.wished_kwh.item(i),
                delivered_kwh=sums.delivered_kwh.item(i),
                drawn_kwh=sums.drawn_kwh.item(i),
                withheld_kwh=sums.withheld_kwh.item(i),
                left_kwh=totals.stored_kwh.item(i) + sums.lost_kwh.item(i),
            )
            for i, part in enumerate(site.devices)
        }
        for name, own in of_chargers.items():
            self.devices[name] = replace(
                self.devices[name],
                wished_kwh=sum([each.wanted_kwh for each in own], 0.0),
                left_kwh=sum([each.short_kwh for each in own], 0.0),
            )
        self.sessions_short = sum(each.short_kwh > 0 for each in self.sessions)
        self.short_kwh = sum([each.short_kwh for each in self.sessions], 0.0)
        changed = [line.name for line in site.lines if line.tap_changer]
        self.taps = {
            name: TapRecord(operations=int(count), lowest=int(positions.min()), highest=int(positions.max()))
            for name, count, positions in zip(
                changed, sums.tap_operations, series.tap_positions.T, strict=True
            )
        }
        self.tap_operations = int(sums.tap_operations.sum())
        extremes = joined(totals.extremes)
        self._applies = violations_in(extremes, nominal_hz=site.frequency_hz)
        violated_h = time_in_violation(self._hours, extremes, nominal_hz=site.frequency_hz)
        self.overloaded_h = violated_h["overloaded"]
        self.voltage_violated_h = violated_h["voltage out"]
        self.beyond_limits_h = violated_h["mains over limit"]
        self.frequency_alarming_h = violated_h["frequency out"]
        self.dark_h = violated_h["dark buses"]
        self.unsettled_h = self._over_time(series.is_unsettled)
        self.peak_voltage_unbalance_percent = float(series.voltage_unbalance_percent.max())
        self.pv_available_kwh = self._of_role("pv", "wished_kwh")
        self.pv_kwh = self._of_role("pv", "delivered_kwh")
        self.curtailed_kwh = self._of_role("pv", "withheld_kwh")
        self.flexible_demand_kwh = self._of_role("load", "wished_kwh")
        self.flexible_kwh = self._of_role("load", "drawn_kwh")
        self.deferred_kwh = self._of_role("load", "withheld_kwh")
        self.never_made_up_kwh = self._of_role("load", "left_kwh")
        self.battery_charged_kwh = self._of_role("battery", "drawn_kwh")
        self.battery_discharged_kwh = self._of_role("battery", "delivered_kwh")
        self.battery_throughput_kwh = self._of_role("battery", "throughput_kwh")
        self.import_kwh = self._of_role("grid", "delivered_kwh")
        self.export_kwh = self._of_role("grid", "drawn_kwh")
        self.generator_kwh = self._over_time(series.generator_kw)
        self.load_kwh = self._over_time(series.load_kw)
        self.unserved_kwh = self._over_time(series.unserved_kw)
        self.losses_kwh = self._over_time(series.losses_kw)
        given_kwh = self.import_kwh + self.pv_kwh + self.generator_kwh + self.battery_discharged_kwh
        used_kwh = self.export_kwh + self.load_kwh + self.flexible_kwh + self.battery_charged_kwh
        self.imbalance_kwh = given_kwh - used_kwh - self.losses_kwh

    def _over_time(self, values: Vector | Flags) -> float:
        return float(self._hours @ values)

    def _of_role(self, role: Role, name: str) -> float:
        return sum([getattr(each, name) for each in self.devices.values() if each.role == role], 0.0)

    @cached_property
    def peak_import(self) -> WorstStep:
        """The highest mean import in any quarter hour of the clock, as a demand charge bills it."""
        edges_s = np.append(self._starts_s, self._starts_s[-1] + 3600 * self._hours[-1])
        imported_kwh = np.append(0.0, np.cumsum(self.series.mains_kw.clip(0.0) * self._hours))
        start = self._clock.local(edges_s.item(0))
        first_s = edges_s[0] + QUARTER_HOUR_S - (60 * start.minute + start.second) % QUARTER_HOUR_S
        quarters_s = np.concatenate(
            [edges_s[:1], np.arange(first_s, edges_s[-1] - 1e-3, QUARTER_HOUR_S), edges_s[-1:]]
        )
        means_kw = 3600 * np.diff(np.interp(quarters_s, edges_s, imported_kwh)) / np.diff(quarters_s)
        quarter = int((means_kw >= means_kw.max() * (1 - SAME_PEAK)).argmax())
        return WorstStep(value=float(means_kw.max()), place="", t_s=quarters_s.item(quarter))

    @property
    def peak_import_kw(self) -> float:
        return self.peak_import.value

    @property
    def voltage_unbalanced_h(self) -> float:
        return self._over_time(self.series.voltage_unbalance_percent > MOST_UNBALANCE_PERCENT)

    @cached_property
    def detail(self) -> StepResults | None:
        """Every step's powers, loadings and voltages. None unless the study was asked for them."""
        parts = self.totals.details
        return joined(parts) if parts else None

    def _line_text(self, step: int) -> str:
        """The most loaded line of a step, with its worst conductor if it has one."""
        line = self._site.lines[self.series.max_line[step]]
        return on_conductor(line.name, _named(CONDUCTORS, self.series.max_conductor[step]))

    def _bus_text(self, step: int) -> str:
        bus = self._site.buses[self.series.band_bus[step]]
        return on_conductor(bus.id, _named(PHASES, self.series.band_phase[step]))

    def _step_of(self, worst: WorstStep) -> int:
        return int(np.searchsorted(self._starts_s, worst.t_s))

    def loading_place(self, worst: WorstStep) -> str:
        """Where and when the worst loading is, in words."""
        return f"on {self._line_text(self._step_of(worst))} at {self._clock.moment(worst.t_s)}"

    def conductor_of(self, line: int) -> Conductor | None:
        """The conductor that had a line's highest loading. None where its phases were alike."""
        peaks = self.totals.peak_conductor_loadings[line].tolist()
        return worst_conductor(peaks) if peaks else None

    @property
    def worst_loading(self) -> WorstStep | None:
        """The highest loading of any line. None if no line was ever live."""
        series = self.series
        if not self._site.lines or np.isnan(series.highest_voltage_pu).all():
            return None
        peak = float(series.max_loading.max())
        step = int((series.max_loading >= peak - SAME_PEAK).argmax())
        line = self._site.lines[series.max_line[step]]
        return WorstStep(value=peak, place=line.name, t_s=self._starts_s.item(step))

    @property
    def worst_voltage(self) -> WorstStep | None:
        """The voltage that was furthest outside its band, or else nearest to an end of it."""
        series = self.series
        if np.isnan(series.band_excess_pu).all():
            return None
        step = int(np.nanargmax(series.band_excess_pu))
        bus = self._site.buses[series.band_bus[step]]
        return WorstStep(value=series.band_voltage_pu.item(step), place=bus.id, t_s=self._starts_s.item(step))

    @property
    def violations(self) -> list[str]:
        """All that went wrong, in words, the gravest first. Empty if the site stayed within its limits."""
        series = self.series
        found = []

        def add(hours: float, what: str, rest: str) -> None:
            found.append(f"{what} for {span_text(3600 * hours)}, {rest}")

        def first(flags: Flags) -> str:
            return f"first at {self._clock.moment(self._starts_s.item(flags.argmax()))}"

        if self.dark_h:
            dark = [self._site.buses[bus].id for bus in np.flatnonzero(self.totals.sums.dark_h)]
            add(self.dark_h, "dark", f"{first(self._applies['dark buses'])}: {listed(dark, 4)}")
        if self.overloaded_h and (worst := self.worst_loading):
            add(self.overloaded_h, "overloaded", f"at worst {worst.value:.4f} {self.loading_place(worst)}")
        if self.voltage_violated_h and (worst := self.worst_voltage):
            at = f"at {self._bus_text(self._step_of(worst))} at {self._clock.moment(worst.t_s)}"
            add(self.voltage_violated_h, "outside the voltage band", f"at worst {worst.value:.4f} pu {at}")
        if self.beyond_limits_h:
            add(self.beyond_limits_h, "beyond the mains' limits", first(series.is_beyond_limits))
        if self.frequency_alarming_h:
            add(self.frequency_alarming_h, "far off the frequency", first(series.is_frequency_alarming))
        if self.unsettled_h:
            add(self.unsettled_h, "without a steady state", first(series.is_unsettled))
        return found

    @property
    def first_violation(self) -> str | None:
        """Where and when the gravest kind of violation begins."""
        series = self.series
        applies = self._applies
        kinds: list[tuple[Flags, Callable[[int], str]]] = [
            (applies["dark buses"], lambda step: "buses are dark"),
            (applies["overloaded"], lambda step: f"{self._line_text(step)} is overloaded"),
            (applies["voltage out"], lambda step: f"{self._bus_text(step)} is outside its voltage band"),
            (applies["mains over limit"], lambda step: "the mains is beyond its limits"),
            (applies["frequency out"], lambda step: "the frequency is far off"),
            (series.is_unsettled, lambda step: "there is no steady state"),
        ]
        for flags, text_at in kinds:
            if flags.any():
                step = int(flags.argmax())
                return f"{text_at(step)} at {self._clock.moment(self._starts_s.item(step))}"
        return None

    def __getattr__(self, name: str) -> Any:
        return json_key(self, name)

    def as_json(self) -> dict[str, Any]:
        totals = self.totals
        sums = totals.sums
        return {
            "violations": self.violations,
            **{name: value for name, value in vars(self).items() if name.endswith(("_h", "_kwh"))},
            **self._worst_json(self.worst_loading, value="max_loading", place="max_line", time="max_at"),
            **self._worst_json(
                self.worst_voltage,
                value="worst_voltage_pu",
                place="worst_voltage_bus",
                time="worst_voltage_at",
            ),
            **(self._phases_json() if self._is_unbalanced else {}),
            "peak_import_kw": self.peak_import_kw,
            "peak_import_at": self._clock.stamp(self.peak_import.t_s),
            "sessions_short": self.sessions_short,
            "sessions": [each.as_json(self._clock) for each in self.sessions],
            "devices": {name: each.as_json() for name, each in self.devices.items()},
            "tap_operations": self.tap_operations,
            "taps": {name: each._asdict() for name, each in self.taps.items()},
            "lines": [
                {"from": line.from_bus, "to": line.to_bus, "max_loading": totals.peak_loadings.item(k)}
                | {"overloaded_h": sums.overloaded_h.item(k), "at_limit_h": sums.at_limit_h.item(k)}
                | ({"worst_conductor": self.conductor_of(k)} if self._is_unbalanced else {})
                for k, line in enumerate(self._site.lines)
            ],
            "buses": {
                bus.id: {
                    "lowest_pu": _or_none(totals.lowest_pu[i]),
                    "highest_pu": _or_none(totals.highest_pu[i]),
                }
                | {"voltage_violated_h": sums.voltage_violated_h.item(i), "dark_h": sums.dark_h.item(i)}
                for i, bus in enumerate(self._site.buses)
            },
        }

    def _phases_json(self) -> dict[str, Any]:
        series = self.series
        loading = self.worst_loading
        voltage = self.worst_voltage
        return {
            "max_conductor": loading and _named(CONDUCTORS, series.max_conductor[self._step_of(loading)]),
            "worst_voltage_phase": voltage and _named(PHASES, series.band_phase[self._step_of(voltage)]),
            "peak_voltage_unbalance_percent": self.peak_voltage_unbalance_percent,
            "voltage_unbalanced_h": self.voltage_unbalanced_h,
        }

    def _worst_json(self, worst: WorstStep | None, *, value: str, place: str, time: str) -> dict[str, Any]:
        if not worst:
            return dict.fromkeys((value, place, time))
        return {value: worst.value, place: worst.place, time: self._clock.stamp(worst.t_s)}


def json_key(result: Any, name: str) -> Any:
    """A key of the result's JSON, which Python has as an attribute of the same name."""
    # Copying and pickling ask for private names while the result is still empty.
    keys = {} if name.startswith("_") or not vars(result) else result.as_json()
    if name not in keys:
        raise AttributeError(f"{type(result).__name__} has no attribute {name!r}", name=name, obj=result)
    return keys[name]


def _or_none(value: float) -> float | None:
    return None if np.isnan(value) else float(value)

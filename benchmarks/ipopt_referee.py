"""The optimum of a site by IPOPT, one aim after another, as a referee for the newton law.

It shares no equation with the law. Its unknowns are the buses' complex voltages, and each aim is a solve of
its own that the later ones may not undo, where the law has branch flows and weights.
"""

import time
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import casadi
import numpy as np

from evengrid_grid.devices.kind import DevicePart
from evengrid_grid.newton.problem import constraints_of
from evengrid_grid.numeric import Span
from evengrid_grid.points import SitePoint
from evengrid_grid.schema.circuit import ROOT_3
from evengrid_grid.schema.site import Site

KEPT_WITHIN = 1e-6
"""How much of an earlier aim a later one may give up."""
_OPTIONS = {"print_level": 0, "sb": "yes", "max_iter": 300, "acceptable_iter": 5}


@dataclass
class Ruling:
    powers_kva: dict[str, complex]
    solving_s: float
    """The time in IPOPT itself, without building the problem."""
    iterations: int


class RatedConductor(NamedTuple):
    line: int
    first_loading: float
    ends: list[Any]
    """The current at each end that may be the worse one, over its rating, as a column of two."""


@dataclass
class _Model:
    unknowns: list[Any] = field(default_factory=list)
    lows: list[float] = field(default_factory=list)
    highs: list[float] = field(default_factory=list)
    guesses: list[float] = field(default_factory=list)
    equations: list[Any] = field(default_factory=list)
    inequalities: list[Any] = field(default_factory=list)
    """The expressions that must be at most 0."""

    def unknown(self, *, low: float = -np.inf, high: float = np.inf, guess: float = 0.0) -> Any:
        self.unknowns.append(casadi.SX.sym("x"))
        self.lows.append(low)
        self.highs.append(high)
        self.guesses.append(min(max(guess, low), high))
        return self.unknowns[-1]

    def excess(self, *values: Any) -> Any:
        """An unknown that is at least each of the values, and at least 0."""
        slack = self.unknown(low=0.0)
        self.inequalities += [value - slack for value in values]
        return slack


class Referee:
    """`start` is the site with no control. It gives each device's range, and who holds the voltage."""

    def __init__(self, site: Site, start: SitePoint) -> None:
        self._site = site
        self._start = start
        self._policy = site.policy
        self._model = _Model()
        self._base_kva = sum(part.size_kva for part in site.devices) or 1.0
        self._index = {bus.id: i for i, bus in enumerate(site.buses)}
        self._holders = holders_of(start)
        self._left: list[list[Any]] = []
        """By bus, the P and the Q that are left over, which must be 0."""
        self._powers: dict[str, list[Any]] = {}
        self.aims: dict[str, Any] = dict.fromkeys(
            ("supply", "overload", "high", "low", "limit", "cost"), casadi.SX(0)
        )
        self._add_buses()
        self._add_devices()
        self._add_lines()
        self._model.equations += [
            each for left in self._left for part in left for each in casadi.vertsplit(part)
        ]

    def _add_buses(self) -> None:
        model = self._model
        self._left = [
            [-bus.load_kw / self._base_kva, -bus.load_kvar / self._base_kva] for bus in self._site.buses
        ]
        self._voltages = []
        bands_pu = map(self._policy.voltage_aim_pu, self._site.bands_pu)
        for i, (bus, band) in enumerate(zip(self._site.buses, bands_pu, strict=True)):
            guess = self._start.voltages_pu[bus.id]
            if any(bus.id == each.bus for each in self._holders):
                self._voltages.append([casadi.SX(guess), casadi.SX(0)])
            else:
                self._voltages.append([model.unknown(low=0.3, guess=guess), model.unknown()])
                size = casadi.hypot(*self._voltages[i])
                self.aims["high"] += model.excess(size - band.high)
                self.aims["low"] += model.excess(band.low - size)
            squared = casadi.sumsqr(casadi.vertcat(*self._voltages[i]))
            self._left[i][0] -= bus.shunt_kw / self._base_kva * squared
            self._left[i][1] -= bus.shunt_kvar / self._base_kva * squared

    def _add_devices(self) -> None:
        model = self._model
        base_kva = self._base_kva
        for part in self._site.devices:
            reading = self._start.devices[part.id]
            on_mains = self._holders[0].role == "grid"
            terms = constraints_of(
                part.nameplate(),
                reading,
                on_mains=on_mains,
                leads=part in self._holders,
                reserve_kw=self._policy.reserve_kw,
            )
            p = q = casadi.SX(0)
            if part.role == "grid":
                p = model.unknown(guess=reading.p_kw / base_kva)
                q = model.unknown(guess=reading.q_kvar / base_kva)
                if part.max_import_kw is not None or part.max_export_kw is not None:
                    aim_kw = self._policy.mains_aim_kw(Span(low=reading.min_kw, high=reading.max_kw))
                    beyond = model.excess(p - aim_kw.high / base_kva, aim_kw.low / base_kva - p)
                    self.aims["supply"] += beyond
            elif terms:
                size = terms.size_kva / base_kva
                share_p = model.unknown(low=terms.min_kw / terms.size_kva, high=terms.max_kw / terms.size_kva)
                share_q = model.unknown(
                    low=terms.min_kvar / terms.size_kva, high=terms.max_kvar / terms.size_kva
                )
                model.inequalities.append(share_p**2 + share_q**2 - (terms.rated_kva / terms.size_kva) ** 2)
                moved = share_p - reading.wish_kw / terms.size_kva
                self.aims["cost"] += part.cost_per_kwh * size * model.excess(moved, -moved)
                p = size * share_p
                q = size * share_q + p * terms.kvar_per_kw
            self._powers[part.id] = [p, q]
            self._inject(part, p, q, rated_kva=terms.rated_kva if terms else 0.0)

    def _inject(self, part: DevicePart, p: Any, q: Any, *, rated_kva: float) -> None:
        left = self._left[self._index[part.bus]]
        left[0] += p
        left[1] += q

    def _add_lines(self) -> None:
        site = self._site
        model = self._model
        limit = min(site.control.limit, 1.0)
        level = model.unknown(low=0.0, high=1.0, guess=1.0)
        if not limit:
            self.aims["limit"] += level
        for k, loading, ends in self._conductors():
            squares = [casadi.sumsqr(current) for current in ends]
            overload = model.unknown(low=0.0, guess=loading - 1)
            self.aims["overload"] += overload
            top = level if not limit and self._start.lines[k].controllable else 1.0
            model.inequalities += [each - (top + overload) ** 2 for each in squares]
            if 0 < limit < 1:
                above = model.unknown(low=0.0, guess=loading - limit)
                self.aims["limit"] += above
                model.inequalities += [each - (limit + above) ** 2 for each in squares]

    def _conductors(self) -> list[RatedConductor]:
        """Adds each line to the balances. Returns those that carry a current."""
        site = self._site
        voltages_kv = site.voltages_kv
        conductors = []
        for k, (line, circuit) in enumerate(zip(site.lines, site.circuits, strict=True)):
            if not (line.closed or line.breaker_at):
                continue
            buses = [self._index[line.from_bus], self._index[line.to_bus]]
            ratings_a = [circuit.from_rated_a, circuit.to_rated_a]
            turns = [circuit.ratio, 1.0] if circuit.from_is_high else [1.0, circuit.ratio]
            base_ohm = 1000 * min(voltages_kv[bus] for bus in buses) ** 2 / self._base_kva
            impedance = circuit.series_ohm / base_ohm
            half = circuit.shunt_siemens * base_ohm / 2
            inner = [
                casadi.vertcat(*self._voltages[bus]) / turn for bus, turn in zip(buses, turns, strict=True)
            ]
            if not line.closed:
                live = 0 if line.breaker_at == line.to_bus else 1
                self._draw(
                    buses[live], inner[live], _times(half + half / (1 + impedance * half), inner[live])
                )
                continue
            # The current is an unknown of its own, or a short line would ruin the scaling.
            size = circuit.capacity_kva / self._base_kva
            series = size * casadi.vertcat(self._model.unknown(), self._model.unknown())
            self._model.equations += casadi.vertsplit(inner[0] - inner[1] - _times(impedance, series))
            self._price_losses(k, inner[0], series, impedance.real)
            ends = [series + _times(half, inner[0]), _times(half, inner[1]) - series]
            for end in (0, 1):
                self._draw(buses[end], inner[end], ends[end])
                rated = ROOT_3 * voltages_kv[buses[end]] * ratings_a[end] / self._base_kva
                ends[end] = ends[end] / turns[end] / rated
            ends = ends if half or line.is_transformer else ends[:1]
            conductors.append(RatedConductor(k, self._start.lines[k].loading, ends))
        return conductors

    def _price_losses(self, k: int, voltage: Any, current: Any, resistance: float) -> None:
        """Add a line's series losses to the cost. Less reactive current than at the start earns nothing."""
        size = self._start.lines[k].capacity_kw / self._base_kva
        reactive_2 = (voltage[1] * current[0] - voltage[0] * current[1]) ** 2 / casadi.sumsqr(voltage)
        at_start = (
            self._start.flows_kvar[k]
            / self._base_kva
            / self._start.voltages_pu[self._start.lines[k].from_bus]
        )
        more = size**2 * self._model.excess((reactive_2 - at_start**2) / size**2)
        charged = casadi.sumsqr(current) - reactive_2 + at_start**2 + more
        self.aims["cost"] += self._policy.loss_cost_per_kwh * resistance * charged

    def _draw(self, bus: int, voltage: Any, current: Any) -> None:
        self._left[bus][0] -= casadi.dot(voltage, current)
        self._left[bus][1] -= voltage[1] * current[0] - voltage[0] * current[1]

    def rule(self, stages: list[Any], strategy: str = "adaptive") -> Ruling | None:
        """Minimise each of `stages`, which are made of `aims`, in turn. None if IPOPT fails."""
        model = self._model
        unknowns = casadi.vertcat(*model.unknowns)
        weights = casadi.SX.sym("weights", len(stages))
        aims = casadi.vertcat(*stages)
        rows = casadi.vertcat(*model.equations, *model.inequalities, aims)
        problem = {"x": unknowns, "p": weights, "f": casadi.dot(weights, aims), "g": rows}
        solver = casadi.nlpsol(
            "referee", "ipopt", problem, {"print_time": False, "ipopt": _OPTIONS | {"mu_strategy": strategy}}
        )
        lows = [0.0] * len(model.equations) + [-np.inf] * (len(model.inequalities) + len(stages))
        highs = [0.0] * (len(model.equations) + len(model.inequalities))
        kept = [np.inf] * len(stages)
        values = model.guesses
        solving_s = 0.0
        iterations = 0
        for stage in range(len(stages)):
            began_s = time.process_time()
            chosen = np.eye(len(stages))[stage]
            found = solver(x0=values, p=chosen, lbx=model.lows, ubx=model.highs, lbg=lows, ubg=highs + kept)
            solving_s += time.process_time() - began_s
            if not solver.stats()["success"]:
                return None
            iterations += solver.stats()["iter_count"]
            values = found["x"]
            kept[stage] = max(float(found["f"]), 0.0) + KEPT_WITHIN
        powers = casadi.Function(
            "powers", [unknowns], [casadi.vertcat(*each) for each in self._powers.values()]
        )
        powers_kva = [self._base_kva * complex(*each.elements()) for each in powers.call([values])]
        return Ruling(dict(zip(self._powers, powers_kva, strict=True)), solving_s, iterations)

    def weighed(self) -> Ruling | None:
        """All aims in one solve, which is the least that IPOPT can be asked to do."""
        aims = self.aims
        limits = 10 * (aims["supply"] + aims["overload"]) + aims["high"] + aims["low"]
        return self.rule([1e3 * limits + 100 * aims["limit"] + aims["cost"]])

    def in_order(self, *, highest_first: bool = False) -> Ruling | None:
        """With `highest_first`, no overload excuses a voltage above its band."""
        aims = self.aims
        middle = [aims["overload"], aims["high"] + aims["low"]]
        if highest_first:
            middle = [aims["high"], aims["overload"], aims["low"]]
        stages = [aims["supply"], *middle, aims["limit"], aims["cost"]]
        stages = [stage for stage in stages if not stage.is_zero()]
        return self.rule(stages) or self.rule(stages, "monotone")


def holders_of(point: SitePoint) -> list[DevicePart]:
    """Every mains connection, or else the largest forming device of what must then be one island."""
    forming = [part for part in point.grid.devices if point.devices[part.id].forming]
    mains: list[DevicePart] = [part for part in forming if part.role == "grid"]
    return mains or [max(forming, key=lambda part: part.size_kva)]


def _times(factor: complex, value: Any) -> Any:
    """A complex number times one that is given as a column of two."""
    return casadi.vertcat(
        factor.real * value[0] - factor.imag * value[1], factor.real * value[1] + factor.imag * value[0]
    )

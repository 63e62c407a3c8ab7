"""OpenDSS's load shapes on one row of times, each with the value that OpenDSS takes at that time."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from evengrid_grid.errors import GridError
from evengrid_grid.notes import counted
from evengrid_importers.opendss.feeder import DssFeeder
from evengrid_importers.options import ImportOptions

Values = NDArray[np.float64]
Powers = NDArray[np.complex128]

SHAPED = ("load", "generator", "pvsystem")
MOST_VALUES = 1_000_000
"""The most steps times elements that are played. Longer shapes are cut."""
_MODES = ("daily", "yearly", "duty")


class _Points(NamedTuple):
    """A shape's times: an even `step_s`, or else `times_s`."""

    size: int
    step_s: float
    times_s: Values

    def checked(self, name: str) -> "_Points":
        if not self.size or not (
            self.step_s > 0 or (len(self.times_s) == self.size and self.times_s[-1] > 0)
        ):
            raise GridError("needs npts, its values, and an interval above 0 or their hours", (name,))
        return self

    @property
    def shortest_s(self) -> float:
        gaps_s = np.diff(self.times_s, prepend=0.0)
        return self.step_s or float(min(gaps_s[gaps_s > 0], default=3600.0))

    @property
    def length_s(self) -> float:
        return self.size * self.step_s or float(self.times_s[-1])

    def sampled(self, values: Values, at_s: Values) -> Values:
        """The values at other times. Even points start one step after midnight, and the last is at it."""
        if self.step_s:
            return np.take(values, np.round(at_s / self.step_s).astype(int) - 1, mode="wrap")
        wrapped_s = np.where(at_s > self.length_s, at_s % (self.length_s or 1), at_s)
        return np.interp(wrapped_s, self.times_s, values)


class ShapeSeries(NamedTuple):
    active: Values
    reactive: Values | None
    is_actual: bool
    """Whether the values are kW and kvar, and not factors."""

    def scaled_kva(self, power_kva: complex) -> Powers:
        """The series of an element whose own power is this."""
        if not self.is_actual:
            reactive = self.active if self.reactive is None else self.reactive
            return power_kva.real * self.active + 1j * power_kva.imag * reactive
        kvar_per_kw = power_kva.imag / power_kva.real if power_kva.real else 0.0
        return self.active + 1j * (kvar_per_kw * self.active if self.reactive is None else self.reactive)


class LoadShapes:
    """The shapes of the script's mode. Without one, they are the first of daily, yearly and duty in use."""

    def __init__(self, feeder: DssFeeder, options: ImportOptions) -> None:
        self._feeder = feeder
        used = {mode: [name for _ in feeder.each(*SHAPED) if (name := feeder.text(mode))] for mode in _MODES}
        stated = feeder.options.get("mode", "snapshot")
        modes = sorted(_MODES, key=lambda mode: not (mode.startswith(stated) or stated.startswith(mode)))
        self.mode = next((mode for mode in modes if used[mode]), modes[0])
        self.times_s: Values = np.zeros(0)
        self._series: dict[str, ShapeSeries] = {}
        if used[self.mode]:
            self._set_times(used[self.mode], options)
        for mode in _MODES:
            for name in sorted(set(used[mode]) - set(used[self.mode])):
                feeder.remarks.note(
                    f"not played, unless the script ends in Set Mode={mode}", f"loadshape {name}"
                )

    def named(self, name: str) -> ShapeSeries | None:
        return self._series.get(name)

    def temperatures(self, name: str) -> Values:
        """A temperature shape at each time."""
        feeder = self._feeder
        feeder.circuit.SetActiveClass("tshape")
        feeder.engine.ActiveClass.Name = name
        values, hours = (
            np.array(feeder.text(key).strip("[] ").replace(",", " ").split(), float)
            for key in ("temp", "hour")
        )
        points = _Points(len(values), feeder.number("sinterval"), 3600 * hours).checked(f"tshape {name}")
        return points.sampled(values, self.times_s)

    def _set_times(self, names: list[str], options: ImportOptions) -> None:
        network = self._feeder.network
        shapes = self._feeder.circuit.LoadShapes
        points = {}
        for name in dict.fromkeys(names):
            shapes.Name = name
            if not shapes.Npts or len(shapes.Pmult) != shapes.Npts:
                raise GridError(f"loadshape {name} has no values")
            if not np.isfinite(shapes.Pmult).all():
                raise GridError(f"loadshape {name} has a value that is no finite number")
            found = _Points(shapes.Npts, round(shapes.SInterval, 6), 3600 * np.array(shapes.TimeArray))
            points[name] = found.checked(f"loadshape {name}")
        step_s = min(each.shortest_s for each in points.values())
        whole = max(round(max(each.length_s for each in points.values()) / step_s), 1)
        steps = min(whole, max(MOST_VALUES // len(names), 1))
        if steps < whole:
            network.caveat(f"only the first {steps:,} of the load shapes' {whole:,} steps are played")
        self.times_s = step_s * np.arange(steps, dtype=float)
        for name, each in points.items():
            shapes.Name = name
            reactive = np.array(shapes.Qmult)
            self._series[name] = ShapeSeries(
                active=each.sampled(np.array(shapes.Pmult), self.times_s),
                reactive=each.sampled(reactive, self.times_s)
                if len(reactive) == each.size and reactive.any()
                else None,
                is_actual=shapes.UseActual,
            )
        network.speed_up = options.speed_up if "speed_up" in options.model_fields_set else step_s
        network.times_s = [round(step * step_s / network.speed_up, 9) for step in range(steps + 1)]
        network.notes.append(
            f"the scenario plays the {self.mode} shapes, {counted(steps, 'step')} of {step_s:g} s, in "
            f"{network.times_s[-1]:g} s; solve takes the script's own values unless --at is given"
        )

"""A comparison as a table with a column for each controller: the verdicts, the costs, then the end."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import zip_longest
from statistics import fmean
from typing import Generic, TypeVar, cast

from evengrid.runs.clock import LONG_RUN_S
from evengrid.runs.run import Run
from evengrid.views.labels import NOTABLE_GAP, short_names, shortened
from evengrid.views.scoring import Score, SiteScore, VoltageExtreme
from evengrid.views.steady_values import SiteSteadyValue, SteadyValue
from evengrid.views.text.cautions import spike_text, unknown_texts
from evengrid.views.text.comparison_notes import MOST_CHANGES, comparison_notes
from evengrid.views.text.tables import laid_out, number
from evengrid_grid.devices.pv import generation_name
from evengrid_grid.limits import DARK_VERDICTS, HEALTHY, is_alarming, verdict_text
from evengrid_grid.measures import added_measures

NAME_LETTERS = 20

Row = list[str]
AnyScore = TypeVar("AnyScore", bound=Score)


def comparison_text(runs: Mapping[str, Run], scores: Mapping[str, Score]) -> str:
    first = next(iter(runs.values()))  # they share their network and their clock
    names = short_names(scores)
    columns = _Columns(first, list(scores.values()))
    rows = [["", *names], *columns.limit_rows()]
    if first.network.has_voltages:
        rows += _ac_rows(cast(_Columns[SiteScore], columns))
    else:
        rows[0].append("optimum")
        rows += _minimax_rows(columns)
    rows += _measure_rows(list(runs.values()))
    rows = [row + [""] * (len(rows[0]) - len(row)) for row in rows]
    table = laid_out(rows, comparison_notes(names, list(runs.values()), columns.scores))
    unknowns = [f"{text}." for text in unknown_texts(first.network.unknowns)]
    course = f"Each run: {first.clock.course(first.end_s)}, seed {first.facts.seed}."
    return "\n".join([_lead(first.network.name, runs), *unknowns, course, "", table])


def _lead(grid_name: str, runs: Mapping[str, Run]) -> str:
    peaks = {name: peak for name, run in runs.items() if (peak := run.highest)}
    if not peaks:
        return f"{grid_name}: no line ever carried anything."
    name = max(peaks, key=lambda name: round(peaks[name].loading, 4))
    peak = peaks[name]
    longest = runs[name].longest_overload
    alarm = "" if not longest else " (OVERLOADED, in a spike)" if longest.is_spike else " (OVERLOADED)"
    where = f"on {peak.place}{alarm} at {runs[name].clock.moment(peak.t_s)}, under {name}"
    return f"{grid_name}: the highest loading was {peak.loading:.4f} {where}."


class _Columns(Generic[AnyScore]):
    """The controllers' scores, and the ways to make a row of them."""

    def __init__(self, run: Run, scores: list[AnyScore]) -> None:
        self.network = run.network
        self.clock = run.clock
        self.end_s = run.end_s
        self.scores = scores

    def row(self, label: str, cell: Callable[[AnyScore], str]) -> Row:
        return [label, *map(cell, self.scores)]

    def marked_row(self, label: str, value: Callable[[AnyScore], float | None], form: str) -> Row:
        """A row of a figure that a blackout improves, so it is marked for the runs that had one."""
        return self.row(
            label, lambda score: "-" if value(score) is None else _mark(score) + number(value(score), form)
        )

    def time_row(self, label: str, span_s: Callable[[AnyScore], float], *, is_marked: bool = True) -> Row:
        """A row of durations, on the scenario's clock if it has one."""

        def cell(score: AnyScore) -> str:
            mark = _mark(score) if is_marked else ""
            if self.clock.is_shown:
                return mark + self.clock.span(span_s(score))
            return mark + ("<0.01" if 0 < span_s(score) < 0.005 else f"{span_s(score):,.2f}")

        return self.row(label if self.clock.is_shown else f"{label}, s", cell)

    def limit_rows(self) -> Iterator[Row]:
        """The rows that lead every table: the verdicts, and the worst that any line saw."""
        clock = self.clock
        for rank, cells in enumerate(zip_longest(*map(self._verdicts, self.scores), fillvalue="")):
            yield ["  and" if rank else "Verdict", *cells]
        if any(map(_dark_s, self.scores)):
            yield self.time_row("Time with dark buses", _dark_s, is_marked=False)
        yield self.marked_row("Highest loading", lambda score: score.max_loading, ".4f")
        yield from self._line_rows([score.max_line for score in self.scores])
        if self.network.is_unbalanced:
            yield self.row("  conductor", lambda score: getattr(score, "max_conductor", None) or "-")
        yield self.row("  at", lambda score: "-" if score.max_at_s is None else clock.moment(score.max_at_s))
        yield self.time_row("Time overloaded", lambda score: score.any_line_overloaded_s)
        if any(score.longest_overload for score in self.scores):
            yield self.row("  longest on end", self._longest_overload)
            yield self.row(
                "  from", lambda score: clock.moment(each.from_s) if (each := score.longest_overload) else "-"
            )
        if any(len(score.steady) > 1 for score in self.scores):
            yield self.marked_row(
                "Worst steady loading", lambda score: _worst_steady(score).max_loading, ".4f"
            )
            yield self.row("  from", lambda score: clock.moment(_worst_steady(score).from_s))
            yield self.row("  to", lambda score: clock.moment(_worst_steady(score).t_s))

    def has_alarming_frequency(self, score: Score) -> bool:
        return bool(is_alarming(score.furthest_offset_hz, nominal_hz=self.network.frequency_hz))

    def _verdicts(self, score: Score) -> Iterator[str]:
        """The verdicts and the lesser faults, which a healthy verdict alone would hide."""
        yield from map(verdict_text, score.violations or [HEALTHY])
        if score.supply_strain:
            yield "briefly beyond" if score.supply_strain.is_spike else "BEYOND LIMITS"
        if self.has_alarming_frequency(score) and "frequency out" not in score.violations:
            yield "frequency spike"
        if self.network.unknowns.unrated:
            yield "UNRATED LINES"
        if self.network.unknowns.left_out:
            yield "BUSES LEFT OUT"

    def _longest_overload(self, score: Score) -> str:
        if not (overload := score.longest_overload):
            return "-"
        if overload.is_spike:
            return f"spike, {spike_text(overload, self.clock)}"
        return self.clock.span(overload.lasted_s)

    def _line_rows(self, names: Sequence[str | None]) -> Iterator[Row]:
        """The names of lines. A long one takes a row for each end; cut, it would read like one bus."""
        if all(len(name or "") <= NAME_LETTERS for name in names):
            yield ["  on", *(name or "-" for name in names)]
            return
        by_name = {line.name: line for line in self.network.lines}
        lines = [by_name.get(name or "") for name in names]
        yield ["  on, from", *(shortened(line.from_bus, NAME_LETTERS) if line else "-" for line in lines)]
        yield ["      to", *(shortened(line.to_bus, NAME_LETTERS) if line else "-" for line in lines)]


def _measure_rows(runs: Sequence[Run]) -> Iterator[Row]:
    ends = [added_measures(run.assessments[-1]) for run in runs]
    for measure in dict.fromkeys(measure for end in ends for measure in end):
        label = f"{measure.label} at the end, {measure.unit}".rstrip(", ")
        yield [label, *(number(end.get(measure), f",.{measure.digits}f") for end in ends)]


def _mark(score: Score) -> str:
    return "!" if score.verdict in DARK_VERDICTS else ""


def _dark_s(score: Score) -> float:
    return score.dark_s if isinstance(score, SiteScore) else 0.0


def _worst_steady(score: Score) -> SteadyValue:
    return max(score.steady, key=lambda each: round(each.max_loading or 0.0, 4))


def _minimax_rows(columns: _Columns[Score]) -> Iterator[Row]:
    """How near each controller brings J to the optimum, which has a column of its own."""
    scores = columns.scores
    clock = columns.clock
    if any(map(columns.has_alarming_frequency, scores)):
        yield columns.row(
            "Frequency furthest off, Hz", lambda score: number(score.furthest_offset_hz, "+.3f")
        )
    yield columns.marked_row("Controllable lines' peak", lambda score: score.peak_loading, ".4f")
    settling = "Settling time, s" if clock.pace == 1 else "Settling, s of the run"
    yield columns.row(settling, lambda score: number(score.settling_s, ".2f", "not settled"))
    moments = list(zip(*(score.steady for score in scores), strict=True))
    for values in [*_hardest(moments[:-1]), moments[-1]]:
        when = "at the end" if values is moments[-1] else f"before {clock.moment(values[0].t_s, 'g')}"
        # A relay that trips under one controller leaves it with another grid, and another optimum.
        optima = {number(value.optimum_loading, ".4f") for value in values if not value.dark}
        optimum = "differs" if len(optima) > 1 else next(iter(optima), "-")
        yield [f"Loading {when}", *map(_steady_loading, values), optimum]
        if any((each.max_loading or 0.0) > (each.loading or 0.0) + NOTABLE_GAP for each in values):
            yield ["  of any line", *(number(each.max_loading, ".4f") for each in values)]
        yield ["  frequency offset, Hz", *(number(each.frequency_offset_hz, "+.4f") for each in values)]
    yield columns.row("  gap to the optimum", lambda score: number(score.gap, "+.4f"))
    yield columns.row("  redispatch, kW", lambda score: number(score.redispatch_kw, ",.3f"))
    yield columns.row("Messages", lambda score: f"{score.messages:,}")
    yield columns.row(
        "Worst uncontrollable line", lambda score: shortened(score.worst_uncontrollable_line or "-", 16)
    )
    if any(score.worst_uncontrollable_line for score in scores):
        yield columns.marked_row("  peak loading", lambda score: score.worst_uncontrollable_loading, ".4f")


def _hardest(moments: Sequence[Sequence[SteadyValue]]) -> list[Sequence[SteadyValue]]:
    """Each controller's hardest moment, then its next, until the table is full; in order of time."""
    rankings = [
        sorted(range(len(moments)), key=lambda n: (-len(own[n].dark), -round(own[n].max_loading or 0.0, 4)))
        for own in zip(*moments, strict=True)
    ]
    ranked = dict.fromkeys(n for same_rank in zip(*rankings, strict=True) for n in same_rank)
    return [moments[n] for n in sorted(list(ranked)[:MOST_CHANGES])]


def _steady_loading(value: SteadyValue) -> str:
    if value.loading is None:
        return "DARK"
    return f"{'~' if value.settling_s is None else ''}{value.loading:.4f}"


def _ac_rows(columns: _Columns[SiteScore]) -> Iterator[Row]:
    """The voltages and other limits, the energy that control cost, and the standing against the optimum."""
    scores = columns.scores
    yield from _voltage_rows(columns, "Lowest voltage, pu", lambda score: score.lowest_voltage)
    yield from _voltage_rows(columns, "Highest voltage, pu", lambda score: score.highest_voltage)
    yield columns.time_row("Time outside the band", lambda score: score.voltage_violated_s)
    if any(score.beyond_limits_s for score in scores):
        yield columns.time_row("Mains over its limit", lambda score: score.beyond_limits_s)
    if any(round(score.furthest_offset_hz, 3) for score in scores):
        yield columns.marked_row("Frequency furthest off, Hz", lambda score: score.furthest_offset_hz, "+.3f")
    # A run of seconds moves watt-hours, and a day moves hundreds of kWh.
    form = ",.1f" if columns.end_s * columns.clock.pace >= LONG_RUN_S else ",.3f"
    roles = {device.role for device in columns.network.devices}
    if "pv" in roles:
        generation = generation_name(columns.network.devices, is_first_word=True)
        offered = "the sun gave" if generation == "PV" else "was available"
        yield columns.marked_row(f"{generation} curtailed, kWh", lambda score: score.curtailed_kwh, form)
        yield columns.marked_row(f"  of what {offered}", lambda score: score.curtailed_share, ".1%")
    yield columns.marked_row("Losses, kWh", lambda score: score.losses_kwh, form)
    if "load" in roles:
        yield columns.marked_row("Load left deferred, kWh", lambda score: score.deferred_kwh, form)
    if "battery" in roles:
        yield columns.row("Batteries gained, kWh", lambda score: number(score.stored_kwh, f"+{form}"))
    yield columns.row("Messages", lambda score: f"{score.messages:,}")
    yield from _steady_rows(scores)
    ends = [score.steady[-1] for score in scores]
    yield columns.row("At the end", lambda score: verdict_text(score.final_verdict))
    yield ["  highest loading", *(number(each.max_loading, ".4f", "DARK") for each in ends)]
    yield ["    the optimum's", *(number(each.optimum_max_loading, ".4f") for each in ends)]
    yield ["  weighted kW moved", *(number(each.cost_per_h, ",.2f", "DARK") for each in ends)]
    yield ["    the optimum's", *(number(each.optimum_cost_per_h, ",.2f") for each in ends)]
    yield ["  against the optimum", *map(_standing, ends)]


def _voltage_rows(
    columns: _Columns[SiteScore], label: str, voltage: Callable[[SiteScore], VoltageExtreme | None]
) -> Iterator[Row]:
    yield columns.marked_row(
        label, lambda score: each.voltage_pu if (each := voltage(score)) else None, ".4f"
    )
    yield columns.row(
        "  at", lambda score: shortened(each.bus, NAME_LETTERS) if (each := voltage(score)) else "-"
    )
    if columns.network.is_unbalanced:
        yield columns.row("  phase", lambda score: (each.phase if (each := voltage(score)) else None) or "-")


def _steady_rows(scores: Sequence[SiteScore]) -> Iterator[Row]:
    """Counts and means over all steady moments, since the end of a day, at midnight, says little."""
    solved = [
        [each for each in score.steady if each.shortfalls is not None and not each.dark] for score in scores
    ]
    if max(map(len, solved)) < 2:
        return

    def counted(label: str, holds: Callable[[SiteSteadyValue], object]) -> Row:
        return [label, *(f"{sum([bool(holds(each)) for each in values]):,}" for values in solved)]

    def mean(label: str, cost: Callable[[SiteSteadyValue], float | None]) -> Row:
        costs = [[each for each in map(cost, values) if each is not None] for values in solved]
        return [label, *(number(fmean(each) if each else None, ",.2f") for each in costs)]

    yield counted("Steady moments", lambda each: True)
    yield counted("  worse than the optimum", lambda each: each.shortfalls)
    if any(each.optimum_violations for values in solved for each in values):
        yield counted("  limits cannot be met", lambda each: each.optimum_violations)
    yield mean("  mean weighted kW moved", lambda each: each.cost_per_h)
    yield mean("    the optimum's", lambda each: each.optimum_cost_per_h)


def _standing(value: SiteSteadyValue) -> str:
    if value.shortfalls is None:
        return "-"
    if value.shortfalls:
        return "WORSE"
    return "LIMITS CANNOT BE MET" if value.optimum_violations else "as good"

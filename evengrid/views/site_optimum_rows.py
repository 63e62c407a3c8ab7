"""The rows and notes of a site's table that set each controller against the optimum."""

from collections.abc import Callable, Iterator, Sequence
from statistics import fmean

from evengrid.views.site_scoring import SiteScore
from evengrid.views.site_steady import SiteSteadyValue
from evengrid.views.table_parts import number

Row = list[str]


def steady_rows(scores: Sequence[SiteScore]) -> Iterator[Row]:
    """The end alone says little of a day that ends at midnight."""
    columns = [
        [each for each in score.steady if each.shortfalls is not None and not each.dark] for score in scores
    ]
    if max(map(len, columns)) < 2:
        return

    def counted(label: str, holds: Callable[[SiteSteadyValue], object]) -> Row:
        return [label, *(f"{sum([bool(holds(each)) for each in column]):,}" for column in columns)]

    def mean(label: str, cost: Callable[[SiteSteadyValue], float | None]) -> Row:
        costs = [[value for value in map(cost, column) if value is not None] for column in columns]
        return [label, *(number(fmean(each) if each else None, ",.2f") for each in costs)]

    yield counted("Steady moments", lambda each: True)
    yield counted("  worse than the optimum", lambda each: each.shortfalls)
    if any(each.optimum_violations for column in columns for each in column):
        yield counted("  beyond help", lambda each: each.optimum_violations)
    yield mean("  mean cost per h", lambda each: each.cost_per_h)
    yield mean("    the optimum's", lambda each: each.optimum_cost_per_h)


def end_rows(scores: Sequence[SiteScore]) -> Iterator[Row]:
    """They follow the highest loading at the end."""
    ends = [score.steady[-1] for score in scores]
    yield ["    the optimum's", *(number(each.optimum_max_loading, ".4f") for each in ends)]
    yield ["  cost per h", *(number(each.cost_per_h, ",.2f", "DARK") for each in ends)]
    yield ["    the optimum's", *(number(each.optimum_cost_per_h, ",.2f") for each in ends)]
    yield ["  against the optimum", *map(_standing, ends)]


def end_remarks(score: SiteScore) -> Iterator[str]:
    end = score.steady[-1]
    if end.shortfalls is None:
        yield "solve finds no optimum for the end"
    if end.shortfalls:
        yield f"at the end, worse than the optimum in: {', '.join(end.shortfalls)}"
    if end.optimum_violations:
        yield f"even the optimum ends with {'; '.join(end.optimum_violations)}"


def _standing(value: SiteSteadyValue) -> str:
    if value.shortfalls is None:
        return "-"
    if value.shortfalls:
        return "WORSE"
    return "BEYOND HELP" if value.optimum_violations else "as good"

"""Several studies side by side: in sentences, and in tables with a row for each variant."""

from collections.abc import Iterator, Sequence

from evengrid.studying.study import StudyResult
from evengrid.views.labels import NOTABLE_KWH
from evengrid.views.study import summary, tables
from evengrid.views.study.tables import OUTSIDE_ANY_LIMIT, Cell, ReportRow, ReportTable
from evengrid_grid.notes import listed


def findings(variants: Sequence[StudyResult]) -> list[str]:
    """Which variants keep their limits without control and with it, and what control curtails in them."""
    name = summary.leading_controller(variants[0])
    clauses = []
    for each in dict.fromkeys(["none", name]):
        if each in variants[0].controllers:
            kept = [study.label for study in variants if not study.controllers[each].violations]
            how = "without control" if each == "none" else f"under {each}"
            if 0 < len(kept) < len(variants):
                clauses.append(f"{how}, the limits are kept only with {listed(kept, 4)}")
            else:
                clauses.append(f"{how}, {'every' if kept else 'NO'} variant keeps the limits")
    lead = "; ".join(clauses)
    sentences = [f"{lead[0].upper()}{lead[1:]}."]
    if any(study.controllers[name].sessions for study in variants):
        full = [study.label for study in variants if not study.controllers[name].sessions_short]
        which = f"only with {listed(full, 4)}" if len(full) < len(variants) else "in every variant"
        sentences.append(f"Under {name}, all cars leave full {which if full else 'in NO variant'}.")
    curtailed_kwh = {study.label: study.controllers[name].curtailed_kwh for study in variants}
    ranked = sorted(curtailed_kwh, key=curtailed_kwh.__getitem__)
    least = ranked[0]
    most = ranked[-1]
    if curtailed_kwh[most] - curtailed_kwh[least] >= NOTABLE_KWH:
        sentences.append(
            f"{name} curtails least with {least} ({summary.kwh_text(curtailed_kwh[least])} kWh), "
            f"and most with {most} ({summary.kwh_text(curtailed_kwh[most])} kWh)."
        )
    if len({summary.period_text(study) for study in variants}) > 1:
        sentences.append("The variants cover DIFFERENT PERIODS, so their hours and energies do not compare.")
    return sentences


def shared_and_own(texts: dict[str, list[str]]) -> list[str]:
    """The texts that all variants share, once, and then the others after the label of their variant."""
    shared = [text for text in next(iter(texts.values())) if all(text in own for own in texts.values())]
    return shared + [f"{label}: {text}" for label, own in texts.items() for text in own if text not in shared]


def context(variants: Sequence[StudyResult], *, is_complete: bool) -> list[str]:
    """The period and the limits of the variants."""
    texts = {study.label: [summary.heading(study), summary.limits_text(study.site)] for study in variants}
    return shared_and_own(texts) + ([] if is_complete else ["INTERRUPTED: variants may be missing."])


def notes(variants: Sequence[StudyResult]) -> list[str]:
    return shared_and_own({study.label: study.notes for study in variants})


def side_by_side(variants: Sequence[StudyResult]) -> Iterator[ReportTable]:
    """A table for each figure of a study. One that no variant changes is left out, unless it is alarming."""
    by_variant = {study.label: _cells_by_figure(study) for study in variants}
    lacking = [Cell("-")] * len(variants[0].controllers)
    titles = [title for figures in by_variant.values() for title in figures]
    for title in dict.fromkeys([OUTSIDE_ANY_LIMIT, *titles]):
        rows = [ReportRow(label, figures.get(title, lacking)) for label, figures in by_variant.items()]
        differs = any(row.cells != rows[0].cells for row in rows)
        is_alarming = any(cell.is_alarming for cell in rows[0].cells)
        if differs or is_alarming or title == OUTSIDE_ANY_LIMIT or title.startswith("Hosting"):
            yield ReportTable(title, rows)


def _cells_by_figure(study: StudyResult) -> dict[str, list[Cell]]:
    cells = {row.label: row.cells for row in tables.limits_table(study).rows}
    cells |= {f"{row.label}, kWh": row.cells for row in tables.energy_table(study).rows}
    if charging := tables.charging_table(study):
        cells |= {row.label: row.cells for row in charging.rows}
    if hosting := tables.hosting_table(study):
        cells |= {
            f"{hosting.title}: {row.label.partition(',')[0].lower()}": row.cells for row in hosting.rows
        }
    return cells

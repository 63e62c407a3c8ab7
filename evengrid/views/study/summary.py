"""A study in sentences, which the terminal and the page both show: what control saves, and the verdicts."""

from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from evengrid.runs.clock import span_text
from evengrid.solving.worst_cases import ValueRanges
from evengrid.studying.result import ControllerResult
from evengrid.studying.study import StudyResult
from evengrid.studying.totals import joined
from evengrid.views.labels import NOTABLE_KWH, unknown_counts
from evengrid_grid.arrays import Flags
from evengrid_grid.devices.mains import Mains
from evengrid_grid.devices.pv import generation_name
from evengrid_grid.fields import Quantity
from evengrid_grid.limits import Verdict, violations_in
from evengrid_grid.network import Network
from evengrid_grid.notes import counted, in_kw, listed
from evengrid_grid.numeric import Span
from evengrid_grid.schema.lines import SiteLine
from evengrid_grid.schema.scenario import Target
from evengrid_grid.schema.site import Site

VIOLATIONS: dict[Verdict, str] = {
    "dark buses": "dark",
    "overloaded": "overloaded",
    "voltage out": "outside the band",
    "mains over limit": "mains beyond its limits",
    "frequency out": "frequency far off",
}
"""The words for each verdict that a study can reach, the gravest first."""
UNSETTLED = "no steady state"


class ReportVerdict(NamedTuple):
    controller: str
    is_violated: bool
    headline: str
    lines: list[str]


def heading(study: StudyResult) -> str:
    steps = f"{span_text(3600 * study.hours)} in {counted(len(study.edges_s) - 1, 'step')}"
    text = f"{study.site.name}: {period_text(study)}, {steps}."
    return text if study.complete else f"{text} INTERRUPTED: this is only what was done."


def period_text(study: StudyResult) -> str:
    clock = study.clock
    zone = clock.zone
    end = clock.moment(study.edges_s.item(-1)).replace("day 2 00:00", "24:00")
    period = f"{clock.moment(study.edges_s.item(0))} to {end}"
    return f"{period} ({zone})" if zone else period


def verdicts(study: StudyResult) -> list[ReportVerdict]:
    """Whether each controller kept the limits, with its violations or else its highest loading."""
    unknown = _unknown(study.site)
    healthy = f"within limits, but for {unknown}" if unknown else "within limits"
    found = []
    for name, result in study.controllers.items():
        lines = result.violations
        is_violated = bool(lines)
        headline = "NOT WITHIN LIMITS" if is_violated else healthy
        if not result.overloaded_h and (worst := result.worst_loading):
            lines.append(f"highest loading {worst.value:.4f} {result.loading_place(worst)}")
        if result.sessions_short:
            headline += ", and cars leave SHORT" if is_violated else ", but cars leave SHORT"
        lines += filter(None, [_sessions_text(result), _shortest_text(study, result), _missed_text(result)])
        found.append(
            ReportVerdict(
                controller=name,
                is_violated=is_violated or result.sessions_short > 0,
                headline=headline,
                lines=lines,
            )
        )
    return found


def _sessions_text(result: ControllerResult) -> str:
    """Whether every car left full. It is empty if none left."""
    ended = sum(each.has_left for each in result.sessions)
    if not result.sessions_short:
        return {0: "", 1: "the one session ends full"}.get(ended, f"all {ended:,} sessions end full")
    verb = "ends" if result.sessions_short == 1 else "end"
    share = f"{result.sessions_short:,} of {counted(ended, 'session')}"
    return f"{share} {verb} short, by {kwh_text(result.short_kwh)} kWh in all"


def _shortest_text(study: StudyResult, result: ControllerResult) -> str:
    if not result.sessions_short:
        return ""
    worst = max(result.sessions, key=lambda each: each.short_kwh)
    when = study.clock.moment(worst.leaves_s)
    return f"at worst, {worst.charger} is {kwh_text(worst.short_kwh)} kWh short at {when}"


def _missed_text(result: ControllerResult) -> str:
    missed_kwh = _loads_missed_kwh(result)
    return f"{kwh_text(missed_kwh)} kWh of deferred load is never made up" * (missed_kwh >= NOTABLE_KWH)


def _loads_missed_kwh(result: ControllerResult) -> float:
    """What flexible loads other than chargers never make up."""
    return result.never_made_up_kwh - result.short_kwh


def _unknown(site: Site) -> str:
    """The counts of unrated lines and of buses that are left out, or an empty text."""
    unknowns = Network(site).unknowns
    return " and ".join(unknown_counts(unrated=len(unknowns.unrated), left_out=len(unknowns.left_out)))


def violated_steps(study: StudyResult, result: ControllerResult) -> dict[str, Flags]:
    """The steps of each kind of violation, by its words."""
    applies = violations_in(joined(result.totals.extremes), nominal_hz=study.site.frequency_hz)
    flags = {words: applies[verdict] for verdict, words in VIOLATIONS.items()}
    return flags | {UNSETTLED: result.series.is_unsettled}


def is_outside(study: StudyResult, result: ControllerResult) -> Flags:
    """Whether each step has a violation of any kind."""
    flags: Flags = np.logical_or.reduce(list(violated_steps(study, result).values()))
    return flags


def outside_h(study: StudyResult, result: ControllerResult) -> float:
    return float(np.diff(study.edges_s) @ is_outside(study, result)) / 3600


def leading_controller(study: StudyResult) -> str:
    """The controller whose savings are told: newton, or else the last one that controls anything."""
    controlling = [name for name in study.controllers if name != "none"]
    return "newton" if "newton" in controlling else (controlling or ["none"])[-1]


def savings(study: StudyResult) -> list[str]:
    """What control saves or fails to save, as one sentence, and then further sentences on its price."""
    name = leading_controller(study)
    result = study.controllers[name]
    others = {other: each for other, each in study.controllers.items() if other != name}
    lead = _time_saved(study, name)
    details = []
    if fixed := others.get("fallback"):
        if changes := list(_changes(study.site, result, fixed)):
            details.append(f"Against fixed limits, {name} {_and(changes)}.")
        saved_kwh = fixed.curtailed_kwh - result.curtailed_kwh
        if saved_kwh >= NOTABLE_KWH and not result.violations:
            source = source_name(study.site)
            lead += f", and saves {kwh_text(saved_kwh)} kWh of {source} that fixed limits would curtail"
    if (free := others.get("none")) and (changes := list(_changes(study.site, result, free))):
        details.insert(0, f"Against no control, {name} {_and(changes)}.")
    if sessions := _sessions_text(result):
        lead += f"; but {sessions}" if result.sessions_short else f"; {sessions}"
    if missed := _missed_text(result):
        lead += f"; but {missed}"
    if unknown := _unknown(study.site):
        lead += f" (with {unknown})"
    return [f"{lead}.", *details]


def _time_saved(study: StudyResult, name: str) -> str:
    hours = {other: outside_h(study, each) for other, each in study.controllers.items()}
    after = span_text(3600 * hours[name])
    if name == "none" or "none" not in hours:
        state = f"outside its limits for {after}" if hours[name] else "within its limits throughout"
        return f"{'Without control' if name == 'none' else f'Under {name}'}, the site is {state}"
    before = span_text(3600 * hours["none"])
    if not hours["none"]:
        if hours[name]:
            return (
                f"The site keeps its limits without control, but under {name} it is outside them for {after}"
            )
        return f"The site keeps its limits even without control; {name} keeps them too"
    if not hours[name]:
        return f"Control by {name} cuts the time outside the limits from {before} to zero"
    if before == after:
        return f"Control by {name} does NOT shorten the {before} for which the site is outside its limits"
    verb = "cuts" if hours[name] < hours["none"] else "RAISES"
    return (
        f"Control by {name} {verb} the time outside the limits from {before} to {after}, so they are NOT kept"
    )


def _changes(site: Site, result: ControllerResult, other: ControllerResult) -> Iterator[str]:
    """How one controller's energies differ from another's, as clauses that begin with a verb."""
    clauses = {
        "curtailed_kwh": f"curtails {{}} {source_name(site)}",
        "deferred_kwh": "defers {} load",
        "short_kwh": "leaves {} missing in cars",
        "never_made_up_kwh": "leaves {} load never made up",
        "unserved_kwh": "loses {} load in the dark",
        "losses_kwh": "has {} losses",
    }
    for key, clause in clauses.items():
        more_kwh = getattr(result, key) - getattr(other, key)
        if key == "never_made_up_kwh":
            more_kwh = _loads_missed_kwh(result) - _loads_missed_kwh(other)
        if abs(more_kwh) < NOTABLE_KWH:
            continue
        words = ("higher", "lower") if key == "losses_kwh" else ("more", "less")
        text = clause.format(f"{kwh_text(abs(more_kwh))} kWh {words[more_kwh < 0]}")
        if key == "curtailed_kwh" and (whole_kwh := result.pv_available_kwh):
            text += f" ({result.curtailed_kwh / whole_kwh:.1%} against {other.curtailed_kwh / whole_kwh:.1%})"
        yield text
    if more := result.tap_operations - other.tap_operations:
        yield f"takes {counted(abs(more), 'tap operation')} {'more' if more > 0 else 'fewer'}"


def limits_text(site: Site) -> str:
    """What "within limits" means for this site, in numbers."""
    (usual, _), *rarer = Counter(site.bands_pu).most_common()
    band = band_text(usual)
    levels_kv = {kv for kv, each in zip(site.voltages_kv, site.bands_pu, strict=True) if each == usual}
    if (lowest_kv := min(levels_kv)) < 1:
        level = f" at {1000 * lowest_kv:g} V" if len(levels_kv) > 1 else ""
        band += f" ({1000 * lowest_kv * usual.low:.0f} to {1000 * lowest_kv * usual.high:.0f} V{level})"
    if rarer:
        exceptions = [f"{band_text(each)} at {counted(count, 'bus')}" for each, count in rarer]
        band += f", but {listed(exceptions, 3)}"
    every = " on every phase and neutral" if site.is_unbalanced else ""
    limits = [f"a loading of at most 1{every}", f"a voltage band of {band}"]
    for part in site.devices:
        if isinstance(part, Mains):
            limits += _mains_limits(site, part)
    has_tap_changer = any(line.tap_changer for line in site.lines)
    return (
        f"The limits are {_and(limits)}."
        + " Automatic tap changers act even without control." * has_tap_changer
    )


def _mains_limits(site: Site, mains: Mains) -> Iterator[str]:
    """Its limits on import and export, each as a range if the scenario changes it."""
    keys: dict[str, Quantity] = {"import": "max_import_kw", "export": "max_export_kw"}
    ranges = ValueRanges(site)
    for way, key in keys.items():
        if span_kw := ranges.of(Target(device=mains.id), key, getattr(mains, key)):
            yield f"{' to '.join(map(in_kw, sorted(set(span_kw))))} of {way} at {mains.id}"


def source_name(site: Site) -> str:
    """What is curtailed, such as "PV and wind". More than two kinds would swamp a sentence."""
    name = generation_name(site.devices)
    return "infeed" if "," in name else name


def mains_buses(site: Site) -> set[str]:
    """The buses whose voltage the mains holds. They limit nothing, however near an end of their band."""
    return {part.bus for part in site.devices if part.role == "grid"}


def band_text(band_pu: Span) -> str:
    return f"{band_pu.low:g} to {band_pu.high:g} pu"


def line_note(line: SiteLine) -> str:
    """What a line's name does not tell: that it is a transformer or has no rating, and its label."""
    kind = f"{line.parallel} transformers" if line.parallel > 1 else "transformer"
    return ", ".join(filter(None, [kind * line.is_transformer, "unrated" * line.unrated, line.label]))


def places_text(study: StudyResult) -> str:
    """What the lines and buses are that the verdicts name. It is empty if their names tell all."""
    results = study.controllers.values()
    lines = {worst.place for each in results if (worst := each.worst_loading)}
    buses = {worst.place for each in results if each.voltage_violated_h and (worst := each.worst_voltage)}
    notes = [(line.name, line_note(line)) for line in study.site.lines if line.name in lines]
    notes += [(bus.id, bus.label) for bus in study.site.buses if bus.id in buses]
    told = [f"{name} = {note}" for name, note in notes if note]
    return f"Named above: {'; '.join(told)}." if told else ""


def kwh_text(kwh: float) -> str:
    return f"{kwh:z,.0f}" if abs(kwh) >= 1000 else f"{kwh:z,.1f}"


def _and(clauses: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(clauses[:-1]), clauses[-1]]))

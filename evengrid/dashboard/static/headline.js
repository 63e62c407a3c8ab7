// The sentences above the diagram: all that is wrong, the gravest first, and the highest loading so far.

import { moment as momentText } from "./clock.js";
import { byId, set, write } from "./dom.js";
import { active, bandText, capitalised, count, figures, hertz, listed, loadingText, measureText, onConductor, perUnit, power } from "./format.js";
import { momentParts } from "./moments.js";
import { busAt, deviceAt, lineAt } from "./reading.js";

const MOST_DARK_REASONS = 2;

/** The sentence, or the sentences, for each of the server's verdicts. */
const SENTENCES = {
  "dark buses": darkness,
  overloaded: (now) => (now.grid.has_voltages ? worstOverload(now) : overloadsAndRemedy(now)),
  "voltage out": voltageOut,
  "mains over limit": (now) => now.findings.beyond_limits.map((n) => mainsBeyondLimit(now, n)),
  "supply short": ({ findings }) => `Supply is ${power(findings.supply.lacking_kw, 3)} short.`,
  "supply too high": ({ findings }) => `Supply is ${power(findings.supply.surplus_kw, 3)} too high.`,
  "frequency out": ({ moment }) => `The frequency is ${hertz(moment.frequency_hz)}.`,
};

/** Returns the headline's tone: "good", "calm", "warn" or "bad". */
export function showHeadline(now) {
  const { grid } = now;
  const { tone, sentences } = headlineOf(now);
  set(byId("verdict"), { "data-tone": tone });
  write(byId("verdict"), sentences.join(" "));
  document.title = `${tone === "bad" ? "(!) " : ""}${grid.name} · evengrid`;
  showPeak(now);
  return tone;
}

/** A calm instant would hide the peak. */
function showPeak({ grid, peak, peakOverloaded, summary }) {
  const node = byId("highest-ever");
  const spikes = grid.recording?.longest_overload?.is_spike ? "; overloaded in spikes only" : "";
  const when = grid.recording ? "of the run" : summary.peak_since_replay ? "since the replay" : "so far";
  const words = peak ? `Highest loading ${when}: ${loadingText(peak.loading, peakOverloaded)} on ${onConductor(peak.line, peak.conductor)} at ` : "";
  // Built anew only if it differs, since a click is lost if its link is replaced.
  const shown = peak ? words + momentText(peak.t_s, 2) : "";
  if (node.dataset.shown !== shown) node.replaceChildren(...(peak ? [words, ...momentParts(grid, peak.t_s), `${spikes}.`] : []));
  set(node, { "data-tone": peakOverloaded ? "bad" : "calm", "data-shown": shown });
}

const nounOf = (grid) => (grid.has_voltages ? "site" : "grid");

function headlineOf(now) {
  const faults = faultsOf(now);
  const cautions = cautionsOf(now);
  if (now.stale) return { tone: "bad", sentences: [`The data is stale: the ${nounOf(now.grid)}’s state is unknown.`, ...faults] };
  if (faults.length) return { tone: "bad", sentences: [...faults, ...cautions] };
  if (now.summary?.phase === "waiting") return { tone: "calm", sentences: ["The plant is waiting for its agents to start."] };
  return { tone: cautions.length ? "warn" : "good", sentences: healthySentences(now, cautions) };
}

function healthySentences({ grid, moment, findings }, cautions) {
  if (!grid.has_voltages) {
    const optimal = findings.at_optimum ? ", and the worst is at the central optimum" : "";
    return [`No ${grid.unrated.length ? "rated " : ""}line is overloaded${optimal}.`, ...cautions];
  }
  const forms = grid.devices.some(({ role }, n) => role !== "grid" && moment.plant.ac.devices[n].forming);
  const remarks = forms && grid.devices.some(({ role }) => role === "grid") ? ["An island is running without the mains."] : [];
  const healthy = cautions.length ? "All else is within its limits." : "Every bus is live, and every line and voltage is within its limits.";
  return [...cautions, healthy, ...remarks];
}

function faultsOf(now) {
  const { findings, summary, alarms } = now;
  const naming = (words, names) => names?.length && `${words} ${listed(names)}.`;
  const gateways = summary?.ac?.gateways;
  const titleOf = ({ kind, name }) => (kind === "device" ? name : kind === "meter" ? `the meter of ${name}` : `${kind} ${name}`);
  return [
    naming("Synchronism is lost across", summary?.lost_synchronism),
    ...findings.verdicts.flatMap((verdict) => SENTENCES[verdict]?.(now) ?? `${capitalised(verdict)}.`),
    naming("No reading of", gateways?.missing.filter((gap) => gap.is_fault).map(titleOf)),
    ...(gateways?.troubles ?? []).map((text) => `${text}.`),
    summary?.loops.length && `The lines form a loop through ${listed(summary.loops)}; the agents hold still.`,
    naming("Set-points are not taken at", summary?.devices_stuck),
    summary?.phase !== "waiting" && naming("No agent is running at", summary?.agents_offline),
    naming("Cut off, with devices at their fallback:", alarms?.at_fallback),
    naming("Cut off, and soon at their fallback:", alarms?.cut_off),
    naming("The agents’ solve did not converge at", alarms?.unsolved),
  ].filter(Boolean);
}

/** What is no violation, but keeps the headline from being green. */
function cautionsOf({ grid, findings, measures }) {
  const { unrated, left_out: leftOut } = grid;
  const islands = findings.islands.map(([first, ...others]) => grid.buses[first].id + (others.length ? ` with ${count(others.length, "more bus", "more buses")}` : ""));
  const beyond = findings.supply.suppliers_beyond_limits.map(({ bus, output_kw: outputKw, limit_kw: limitKw }) => {
    return `${bus} ${power(outputKw, 3)} (${findings.above_max.includes(bus) ? "max" : "min"} ${power(limitKw, 3)})`;
  });
  return [
    islands.length && `The ${nounOf(grid)} is split into ${islands.length} islands: ${listed(islands)}.`,
    ...shortfallsOf(findings),
    ...grid.measures.filter(({ key }) => findings.measures_over_limit.includes(key)).map(({ key, label, unit, digits, limit }) => {
      return `${label} is ${measureText(measures[key], { unit, digits })}, above its limit of ${measureText(limit, { unit })}.`;
    }),
    beyond.length && `Suppliers are beyond their limits: ${listed(beyond, 2)}.`,
    unrated.length && `${count(unrated.length, "line")} without a rating may be overloaded: ${listed(unrated, 2)}.`,
    leftOut.length && `Left out, since no supply reaches them: ${listed(leftOut, 2)}.`,
    findings.curtailment && needlessCurtailment(findings.curtailment),
  ].filter(Boolean);
}

/** Names the cars that lack the most, first of those that are still there. */
function shortfallsOf({ devices }) {
  const short = devices.map(({ car }) => car).filter((car) => car?.short_kwh).sort((a, b) => b.short_kwh - a.short_kwh);
  const [coming, gone] = [short.filter(({ stage }) => stage !== "left"), short.filter(({ stage }) => stage === "left")];
  const more = (cars, verbs) => (cars.length > 1 ? `, and ${count(cars.length - 1, "other car")} ${verbs} short too` : "");
  return [coming.length && `${coming[0].warning}${more(coming, "will be")}.`, gone.length && `${capitalised(gone[0].warning)}${more(gone, "left")}.`];
}

function needlessCurtailment({ controller, limit, curtailed_kw: curtailedKw, curtailed_at_limit_kw: atLimitKw }) {
  const flags = `${controller ? `--controller ${controller} ` : ""}--limit ${figures(limit, 3)}`;
  return `${power(curtailedKw, 3)} of generation is curtailed; with ${flags} it would be ${power(atLimitKw, 3)}.`;
}

function darkness({ grid, moment, findings, allDark }) {
  const dark = grid.buses.filter((_, i) => !moment.plant.energised[i]).map((bus) => bus.id);
  const what = allDark ? `The whole ${nounOf(grid)} is dark` : `${count(dark.length, "bus is", "buses are")} dark`;
  const reasons = findings.dark_reasons;
  const more = reasons.length > MOST_DARK_REASONS ? ["and more"] : [];
  return `${what}: ${[...reasons.slice(0, MOST_DARK_REASONS), ...more].join("; ") || listed(dark)}.`;
}

function worstOverload(now) {
  const [worst, ...others] = now.findings.overloaded;
  const more = others.length ? `, and so ${others.length === 1 ? "is" : "are"} ${count(others.length, "other line")}` : "";
  const { loading, conductors } = lineAt(now, worst);
  return `${onConductor(now.grid.lines[worst].name, conductors.worst)} is overloaded at ${loadingText(loading, true)}${more}.`;
}

/** Names the worst overload that suppliers can relieve, and the worst that they cannot. */
function overloadsAndRemedy({ grid, moment, findings, summary }) {
  const worstOf = (controllable) => grid.lines[findings.overloaded.find((k) => moment.plant.controllable[k] === controllable)];
  const remedy = summary?.devices_stuck.length ? "redispatch of all suppliers could end that" : "redispatch can end that";
  const advice = findings.optimum_overloaded ? "even the central optimum has an overload" : remedy;
  return [
    worstOf(true) && `${worstOf(true).name} is overloaded; ${advice}.`,
    worstOf(false) && `${worstOf(false).name} is overloaded, and no supplier can relieve it.`,
  ];
}

function voltageOut(now) {
  const [worst, ...others] = now.findings.out_of_band;
  const bus = now.grid.buses[worst];
  const { voltagePu, brokenPu, outside, phases } = busAt(now, worst);
  const more = others.length ? `; ${count(others.length, "other bus is", "other buses are")} outside too` : "";
  const side = outside === "high" ? "above" : "below";
  return `${onConductor(bus.id, phases.worst)} is at ${perUnit(voltagePu, brokenPu)}, ${side} its band of ${bandText(bus)}${more}.`;
}

function mainsBeyondLimit(now, n) {
  const { p_kw: pKw, min_kw: minKw, max_kw: maxKw } = deviceAt(now, n);
  const exchange = `${pKw > 0 ? "imports" : "exports"} ${active(Math.abs(pKw), 4)}`;
  return `${now.grid.devices[n].id} ${exchange}, beyond its limit of ${active(Math.abs(pKw > 0 ? maxKw : minKw), 4)}.`;
}

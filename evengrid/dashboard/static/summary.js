// The tiles of headline figures. Each appears if the grid has what it shows.

import { span } from "./clock.js";
import { byId, html, write } from "./dom.js";
import { NONE, active, capitalised, count, energy, hertz, isNothing, listed, loadingText, measureText, onConductor, percent, perUnit } from "./format.js";
import { momentParts, seekTo } from "./moments.js";
import { lineName, namesOf, widthOf } from "./names.js";
import { busAt, canIsland, deviceAt, hasChargers, lineAt } from "./reading.js";

const MOST_LETTERS = 48;
const LEAST_LETTERS = 10;

/** The notes under the measures that have one. Their tiles come first, in this order. */
const MEASURE_NOTES = {
  curtailed_kw: ({ dimmed_kw: dimmedKw }) => (isNothing(dimmedKw) ? "no load dimmed" : `load dimmed: ${active(dimmedKw, 2)}`),
  dimmed_kw: () => "for the limits",
  losses_kw: () => "in the lines",
};

class Tile {
  /** With `onSelect`, a click selects the part that the tile is showing. */
  constructor(id, label, explanation, onSelect = null) {
    const parts = [html("span", {}, label), (this.value = html("b", { id })), (this.note = html("small"))];
    this.node = html(onSelect ? "button" : "div", { class: "card tile", title: explanation }, ...parts);
    if (onSelect) this.node.addEventListener("click", () => this.subject && onSelect(this.subject, true));
    byId("summary").append(this.node);
  }

  show(value, note, alarming = false, subject = null) {
    write(this.value, value);
    write(this.note, note);
    this.node.classList.toggle("alarming", alarming);
    this.subject = subject;
  }

  showLine(now, { line, loading }, overloaded) {
    const { worst } = lineAt(now, line).conductors;
    const note = this.fitted((letters) => `on ${onConductor(lineName(now.grid, line, letters), worst)}`, worst ? 2 : 1);
    this.show(loadingText(loading, overloaded), note, overloaded, { kind: "line", index: line });
  }

  /** The longest note that fits in its `rows`. `noteOf` takes the most letters that a name in it may have. */
  fitted(noteOf, rows = 1) {
    let letters = MOST_LETTERS;
    while (letters > LEAST_LETTERS && widthOf(noteOf(letters), "12px") > (0.3 + 0.7 * rows) * this.note.clientWidth - 4) letters -= 2;
    return noteOf(letters);
  }
}

export class Summary {
  /** For each tile, a function that updates it. */
  #updates = [];

  constructor(grid, onSelect) {
    const add = (show, ...tileArguments) => {
      const tile = new Tile(...tileArguments);
      this.#updates.push((now) => show(tile, now));
    };
    const hasVoltages = grid.has_voltages;
    const loading = hasVoltages ? "Current over rating, of every line and transformer" : "Flow over rating, of every line";
    add(showHighest, "highest", "Highest loading", loading, onSelect);
    if (hasVoltages) {
      add(showVoltage, "voltage", "Worst voltage", "Of the bus that is nearest to an end of its band, or furthest outside", onSelect);
    } else {
      add(showControllable, "worst", "Controllable", "The worst of the lines that suppliers can relieve", onSelect);
      add(showOptimum, "optimum", "Central optimum", "The best that a solver which sees the whole grid can do");
    }
    if (hasRole(grid, "grid")) add(showMains, "mains", "Mains", "The exchange with the public grid", onSelect);
    if (!hasVoltages || canIsland(grid)) add(showFrequency, "hertz", "Frequency", "Of the island that is furthest from nominal");
    for (const measure of measuresWithTiles(grid)) {
      add((tile, now) => showMeasure(tile, now, measure), `measure-${measure.key}`, measure.label, measure.description, measure.limit === null ? null : onSelect);
    }
    if (hasChargers(grid)) add(showCars, "cars-short", "Cars short", "Of the cars that are plugged in, those that will not be full when they leave", onSelect);
    if (!grid.recording) add(showAgents, "agents", "Agents online", "One for each bus", onSelect);
    else if (grid.recording.facts.ac) showWholeRun(grid);
    else add(showPeak, "peak", "Peak of the run", "The highest loading of any line at any time. Click to go there", (peak) => seekTo(peak.t_s));
  }

  show(now) {
    for (const update of this.#updates) update(now);
  }
}

const hasRole = (grid, ...roles) => grid.devices.some((device) => roles.includes(device.role));

function showHighest(tile, now) {
  const { moment, findings } = now;
  if (moment.highest) tile.showLine(now, moment.highest, findings.overloaded.length > 0);
  else if (moment.plant.ac?.unread?.lines.length) tile.show("Unknown", "no reading", true);
  else tile.show(NONE, "no line is live");
}

function showControllable(tile, now) {
  const { moment, findings } = now;
  if (moment.worst) tile.showLine(now, moment.worst, findings.overloaded.some((k) => moment.plant.controllable[k]));
  else tile.show(NONE, "no such line");
}

function showOptimum(tile, { grid, moment: { worst, optimum }, findings }) {
  if (!worst || !optimum) return tile.show(NONE, "");
  const points = 100 * (worst.loading - optimum.loading);
  const gap = findings.at_optimum ? "reached" : `grid is ${Math.abs(points).toFixed(1)} points ${points > 0 ? "above" : "below"}`;
  const note = findings.limit_kept ? `limit of ${percent(grid.limit)} kept` : gap;
  tile.show(loadingText(optimum.loading, findings.optimum_overloaded), note, findings.optimum_overloaded);
}

function showVoltage(tile, now) {
  const { grid, moment, findings } = now;
  const { energised, ac } = moment.plant;
  const firstDark = energised.indexOf(false);
  if (firstDark >= 0) {
    const note = `${energised.filter((live) => !live).length} of ${count(energised.length, "bus", "buses")}`;
    return tile.show("Dark", note, true, { kind: "bus", index: firstDark });
  }
  if (ac.unread?.buses.length && !findings.out_of_band.length) return tile.show("Unknown", "no reading", true);
  const index = findings.worst_voltage_bus ?? 0;
  const { voltagePu, brokenPu, outside, phases } = busAt(now, index);
  const standing = outside ? `too ${outside} at` : "at";
  const note = tile.fitted((letters) => `${standing} ${onConductor(namesOf(grid.buses).cut(grid.buses[index].id, letters), phases.worst)}`, phases.worst ? 2 : 1);
  tile.show(perUnit(voltagePu, brokenPu), note, Boolean(outside), { kind: "bus", index });
}

/** Shows a mains connection that is beyond its limit, or else the sum of all connections. */
function showMains(tile, now) {
  const beyond = now.findings.beyond_limits;
  const shown = beyond.length ? beyond.slice(0, 1) : now.grid.devices.flatMap(({ role }, n) => (role === "grid" ? [n] : []));
  const readings = shown.map((n) => deviceAt(now, n));
  const running = readings.filter((reading) => reading.running);
  const subject = { kind: "device", index: shown[0] };
  if (readings.some((reading) => reading.unread)) return tile.show("Unknown", "no reading", false, subject);
  if (!running.length) {
    const isCut = readings.every((reading) => !reading.online);
    return tile.show(isCut ? "Off" : "Dark", isCut ? "disconnected" : "its bus has no power", true, subject);
  }
  const importKw = running.reduce((sum, reading) => sum + reading.p_kw, 0);
  const direction = importKw > 0 ? "import" : "export";
  const limitKw = running[0][`${direction}_limit_kw`];
  const ofOne = limitKw === null ? "" : ` ${beyond.length ? ">" : "≤"} ${active(limitKw)}`;
  const detail = shown.length > 1 ? `, ${running.length} of ${shown.length} on` : ofOne;
  tile.show(active(Math.abs(importKw)), isNothing(importKw) ? "no exchange" : direction + detail, beyond.length > 0, subject);
}

function showFrequency(tile, { grid, moment, findings, allDark }) {
  if (moment.frequency_hz === null) return tile.show(NONE, allDark ? "all is dark" : "no reading");
  const offsetHz = moment.frequency_hz - grid.frequency_hz;
  const offset = hertz(offsetHz) === hertz(0) ? "nominal" : `${offsetHz > 0 ? "+" : ""}${hertz(offsetHz)}`;
  tile.show(hertz(moment.frequency_hz), offset, findings.frequency_alarming);
}

/** Dimming is the note under curtailment if the site has both, and neither is shown where no device can be held back. */
function measuresWithTiles(grid) {
  const left = new Set(hasRole(grid, "pv") ? ["dimmed_kw"] : ["curtailed_kw", !hasRole(grid, "load") && "dimmed_kw"]);
  if (hasChargers(grid)) left.add("missed_kwh"); // it is the note under the cars
  const keys = new Set([...Object.keys(MEASURE_NOTES), ...grid.measures.map(({ key }) => key)]);
  return [...keys].flatMap((key) => grid.measures.filter((measure) => measure.key === key && !left.has(key)));
}

function showMeasure(tile, { grid, moment, findings, measures, allDark }, { key, unit, digits, limit }) {
  const value = measures[key];
  tile.node.hidden = value === undefined;
  if (value === undefined) return;
  if (moment.plant.ac?.unread?.lines.length) tile.show(NONE, "no reading");
  else if (allDark) tile.show(NONE, "all is dark");
  else if (limit === null) tile.show(measureText(value, { unit, digits }), MEASURE_NOTES[key]?.(measures) ?? "");
  else {
    const isOver = findings.measures_over_limit.includes(key);
    const index = key === "voltage_unbalance_percent" ? findings.phases.most_unbalanced_bus : null;
    const where = index === null ? "" : ` at ${namesOf(grid.buses).cut(grid.buses[index].id, LEAST_LETTERS)}`;
    const note = `${isOver ? "above" : "within"} ${measureText(limit, { unit })}${where}`;
    tile.show(measureText(value, { unit, digits }), note, isOver, index === null ? null : { kind: "bus", index });
  }
}

function showCars(tile, now) {
  const cars = now.grid.devices.flatMap((_, index) => {
    const { car, charging, unread } = deviceAt(now, index);
    return car && !unread && charging.session?.plugged ? [{ index, ...car }] : [];
  });
  const short = cars.filter((car) => car.short_kwh).sort((a, b) => b.short_kwh - a.short_kwh);
  const missedKwh = now.measures.missed_kwh;
  // A recording lacks the agents' forecast, which knows who must wait.
  const none = now.grid.recording ? "if not dimmed" : "none expected";
  const notes = [short.length && `by ${energy(short.reduce((sum, car) => sum + car.short_kwh, 0))}`, missedKwh && `${energy(missedKwh)} missed`];
  const note = notes.filter(Boolean).join("; ") || (cars.length ? none : "none plugged in");
  tile.show(`${short.length} of ${cars.length}`, note, short.length > 0, short.length ? { kind: "device", index: short[0].index } : null);
}

function showAgents(tile, { grid, summary, atFallback, cutOff }) {
  const { agents, agents_offline: offline, phase } = summary;
  const alone = [...atFallback, ...cutOff];
  const index = grid.buses.findIndex((bus) => bus.id === (offline[0] ?? alone[0]));
  const missing = offline.length > 0 && phase !== "waiting";
  const alarm = missing ? `offline: ${listed(offline)}` : alone.length ? `cut off: ${listed(alone)}` : "";
  const note = alarm || (phase === "waiting" ? "starting" : "all reporting");
  tile.show(`${agents - offline.length} / ${agents}`, note, Boolean(alarm), index < 0 ? null : { kind: "bus", index });
}

function showPeak(tile, { grid, peak, peakOverloaded }) {
  const { overloaded_s: overloadedS, violations } = grid.recording;
  const never = grid.unrated.length ? "of the rated lines" : "never overloaded";
  const words = violations.map((word) => (word === "overloaded" ? `overloaded for ${span(overloadedS)}` : word));
  tile.show(peak ? loadingText(peak.loading, peakOverloaded) : NONE, words.length ? listed(words, 1) : never, words.length > 0, peak);
}

/** A tile and a list with a recorded site's totals, so that a healthy instant does not stand for the whole run. */
function showWholeRun(grid) {
  const { facts, violations: verdicts, furthest_offset_hz: offsetHz, worst_at_s: worstAtS, missed_kwh: missedKwh } = grid.recording;
  const totals = facts.ac;
  const lasting = (spanS) => (spanS ? `for ${span(spanS)}` : "yes");
  const violations = [
    { verdict: "dark buses", word: "dark", label: "Buses dark", text: lasting(totals.dark_s) },
    { verdict: "voltage collapse", word: "collapse", label: "The voltage collapsed", text: "yes" },
    { verdict: "overloaded", word: "overload", label: "Overloaded", text: lasting(totals.overloaded_s) },
    { verdict: "voltage out", word: "voltage", label: "Voltage outside its band", text: lasting(totals.voltage_violated_s) },
    { verdict: "mains over limit", word: "mains", label: "Mains beyond its limit", text: lasting(totals.beyond_limits_s) },
    { verdict: "frequency out", word: "frequency", label: "Frequency", text: hertz(grid.frequency_hz + offsetHz) },
    { verdict: "readings missing", word: "no reading", label: "Readings missing", text: "at times", lead: "first" },
  ].filter(({ verdict }) => verdicts.includes(verdict));
  const words = violations.map(({ word }) => word).join(", ");
  const tile = new Tile("run", "Whole run", words || "No limit was broken at any time");
  if (!words && grid.unrated.length) tile.show("Not known", "lines are unrated");
  else if (words === "no reading") tile.show("Not known", "readings were missing", true);
  else if (!words && missedKwh) tile.show("In limits", `but ${energy(missedKwh)} missed`, true);
  else tile.show(words ? "Violations" : "In limits", words || "at all times", Boolean(words));

  const row = (label, text, timeS, lead = "") => {
    const when = timeS === undefined ? [] : [lead ? `, ${lead} at ` : ", at ", ...momentParts(grid, timeS, true)];
    return html("div", {}, html("dt", {}, label), html("dd", {}, text, ...when));
  };
  const voltageRows = Object.entries({ "Highest voltage": totals.highest, "Lowest voltage": totals.lowest }).filter(([, extreme]) => extreme);
  const rows = [
    ...violations.map(({ verdict, label, text, lead = "worst" }) => row(label, text, worstAtS[verdict], lead)),
    ...voltageRows.map(([label, { voltage_pu: pu, bus, phase, t_s: timeS }]) => row(label, `${perUnit(pu)} at ${onConductor(bus, phase)}`, timeS)),
    ...(missedKwh || hasChargers(grid) ? [row("Energy missed", energy(missedKwh ?? 0))] : []),
    ...(hasRole(grid, "pv") ? [row(`${capitalised(grid.generation)} curtailed`, energy(totals.curtailed_kwh))] : []),
    row("Losses", energy(totals.losses_kwh)),
  ];
  byId("guide").prepend(html("div", { id: "whole-run" }, html("h2", {}, "The whole run"), html("dl", {}, ...rows)));
}

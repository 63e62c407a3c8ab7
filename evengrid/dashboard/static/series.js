// What each chart plots. A series is { name, y, colour, dash, width }; colours are CSS variables.
// A `level` is a horizontal line, and an `unlisted` series stays out of the legend.

import { CONDUCTORS, PHASES, figures, unitFor } from "./format.js";
import { ROLES } from "./icons.js";
import { namesOf } from "./names.js";
import { canIsland } from "./reading.js";

const MOST_CURVES = 8;
const MOST_BANDS = 3;
const LIMIT = { colour: "over", width: 1.3 };
const PHASE_COLOURS = ["series-1", "series-4", "series-3", "series-7"];
const DASHES = ["solid", "dash", "dot", "dashdot"];

/** The charts that the grid has data for, by the id of the element that each is drawn in. */
export function chartsOf(grid, samples, selection) {
  const selected = (kind) => (selection?.kind === kind ? selection.index : null);
  const charts = { loading: loadingChart(grid, samples) };
  if (grid.suppliers.length) {
    charts.estimates = estimatesChart(grid, samples, selected("bus"));
    charts.setpoints = setpointsChart(grid, samples, selected("bus"));
  }
  if (grid.has_voltages) {
    const dark = darkIntervals(samples);
    Object.assign(charts.loading, { dark, title: "Highest loading, %" });
    charts.voltages = { dark, ...voltageChart(grid, samples, selected("bus")) };
  }
  if (grid.devices.length) charts.devices = devicesChart(grid, samples, selected("device"));
  const batteries = grid.devices.filter((device) => device.role === "battery");
  if (batteries.length) charts.charge = chargeChart(batteries, samples, grid.devices[selected("device")]);
  if (!grid.has_voltages || canIsland(grid)) charts.frequency = frequencyChart(grid, samples);
  return charts;
}

const scaled = (value, by) => (value === null ? null : value * by);

const level = (value, rows) => ({ y: rows.map(() => value), level: true });

function extremes(series) {
  let [low, high] = [Infinity, -Infinity];
  for (const { y } of series) {
    for (const value of y) if (value !== null) [low, high] = [Math.min(low, value), Math.max(high, value)];
  }
  return low <= high ? [low, high] : [0, 0];
}

/** A chart whose range holds all its series. `leastSpan` keeps rounding noise from filling it. */
function chart(series, leastSpan, digits, floor = -Infinity) {
  const [low, high] = extremes(series);
  const padding = Math.max(0.08 * (high - low), (leastSpan - (high - low)) / 2);
  return { series, digits, range: [Math.max(low - padding, floor), high + padding] };
}

function loadingChart(grid, samples) {
  // Minimax is solved at evenly spread instants, which may be joined unless nothing was running between them.
  const joined = !grid.has_voltages && samples.every((sample) => sample.worst !== null);
  const of = (key) => samples.map((sample) => scaled(sample[key], 100));
  const series = [
    { name: grid.has_voltages ? "highest" : "worst", y: of("worst"), colour: "accent", width: 2.5 },
    ...CONDUCTORS.slice(0, -1).map((name, c) => {
      return { name, y: samples.map((sample) => scaled(sample.conductor_loadings[c] ?? null, 100)), colour: PHASE_COLOURS[c], width: 1.1 };
    }),
    { name: "optimum", y: of("optimum"), colour: "ink", dash: "dash", width: 1.3, joined },
    { name: "uncontrollable", y: of("uncontrollable"), colour: "muted", dash: "dot" },
    { name: "overload", ...level(100, samples), ...LIMIT },
  ];
  return chart(series.filter(({ y }) => y.some((value) => value !== null)), 10, 1, -2);
}

function frequencyChart({ frequency_hz: nominalHz, alarming_offset_hz: alarmingHz }, samples) {
  // An alarm level joins the chart once the frequency is half way there.
  const isNear = (sign) => samples.some((sample) => sign * ((sample.frequency_hz ?? nominalHz) - nominalHz) > alarmingHz / 2);
  const alarmAt = (sign, n) => ({ name: "alarm", ...level(nominalHz + sign * alarmingHz, samples), unlisted: n > 0, ...LIMIT });
  const series = [
    { name: "measured", y: samples.map((sample) => sample.frequency_hz), colour: "accent", width: 2 },
    { name: "nominal", ...level(nominalHz, samples), colour: "muted", dash: "dash", width: 1 },
    ...[-1, 1].filter(isNear).map(alarmAt),
  ];
  return chart(series, 0.04, 3);
}

function estimatesChart(grid, samples, selectedBus) {
  const rows = samples.map((sample) => sample.estimates.map((value) => scaled(value, 100)));
  return chart(supplierSeries(grid, rows, selectedBus), 10, 1, -2);
}

/** Many suppliers differ too much in size to share an axis, so they show their moves instead. */
function setpointsChart(grid, samples, selectedBus) {
  const schedulesKw = grid.suppliers.map((bus) => grid.buses[bus].schedule_kw);
  const largestKw = Math.max(...schedulesKw.map(Math.abs));
  const [[unit, size], many] = [unitFor(largestKw), grid.suppliers.length > MOST_CURVES];
  const rowsOf = (key) =>
    samples.map((sample) => sample[key].map((kw, n) => (kw === null ? null : (kw - (many ? schedulesKw[n] : 0)) / size)));
  const outputs = many ? [] : supplierSeries(grid, rowsOf("outputs_beyond_kw"), selectedBus);
  const beyond = outputs
    .filter(({ y }) => y.some((value) => value !== null))
    .map(({ name, y }) => ({ name: `${name} output`, y, colour: "over", dash: "dot", unlisted: true }));
  const notes = beyond.length ? [{ name: "output beyond", colour: "over", dash: "dot" }] : [];
  const series = [...supplierSeries(grid, rowsOf("setpoints_kw"), selectedBus), ...beyond];
  const title = `${many ? "Set-points less schedule" : "Set-points"}, ${unit}`;
  return { title, notes, ...chart(series, (0.1 * largestKw) / size || 1, 2) };
}

function supplierSeries(grid, rows, selectedBus) {
  const names = grid.suppliers.map((bus) => grid.buses[bus].id);
  return memberSeries(names, rows, grid.suppliers.indexOf(selectedBus));
}

/** A curve for each member, or if there are many, their spread and the selected one. `selected` is -1 for none. */
function memberSeries(names, rows, selected) {
  const own = (n) => ({ name: names[n], y: rows.map((row) => row[n]) });
  if (names.length <= MOST_CURVES) {
    return names.map((_, n) => ({
      ...own(n),
      colour: `series-${n}`,
      dash: DASHES[n % DASHES.length],
      width: n === selected ? 3.5 : 1.8,
    }));
  }
  const known = rows.map((row) => row.filter((value) => value !== null));
  const over = (reduce) => known.map((values) => (values.length ? reduce(values) : null));
  const mean = (values) => values.reduce((sum, value) => sum + value) / values.length;
  const series = [
    { name: "highest", y: over((values) => Math.max(...values)), colour: "series-0", width: 1.3, dash: "dash" },
    { name: `mean of ${names.length}`, y: over(mean), colour: "series-0", width: 2.2 },
    { name: "lowest", y: over((values) => Math.min(...values)), colour: "series-0", width: 1.3, dash: "dot" },
  ];
  return selected < 0 ? series : [...series, { ...own(selected), colour: "series-1", width: 2.2, dash: "dashdot" }];
}

/** The times at which any bus is dark. They are shaded, since a gap in a curve would pass for a quiet time. */
function darkIntervals(samples) {
  const intervals = [];
  samples.forEach((sample, n) => {
    if (!sample.dark_buses) return;
    if (!samples[n - 1]?.dark_buses) intervals.push({ fromS: sample.t_s });
    intervals.at(-1).toS = (samples[n + 1] ?? sample).t_s;
  });
  return intervals;
}

/** Plots each device's output and set-point, summed by role if there are many, or the selected one with its wish. */
function devicesChart({ devices, generation }, samples, selected) {
  const indices = devices.map((_, n) => n);
  const many = devices.length > MOST_CURVES;
  const names = { pv: generation, load: devices.every((each) => each.role !== "load" || each.car_defaults) ? "chargers" : null };
  const ofRole = (role) => ({ name: names[role] ?? ROLES[role].name, members: indices.filter((n) => devices[n].role === role) });
  const all = many ? Object.keys(ROLES).map(ofRole) : indices.map((n) => ({ name: devices[n].id, members: [n] }));
  const groups = selected === null ? all.filter(({ members }) => members.length) : [{ name: "output", members: [selected] }];
  const sums = (key, members) => samples.map((sample) => sumOf(members.map((n) => sample[key][n])));
  const series = groups.flatMap(({ name, members }, n) => {
    const colour = `series-${n}`;
    const output = { name, y: sums("outputs_kw", members), colour, width: 1.6 };
    if (devices[members[0]].role === "grid") return [output];
    const setpoint = { y: sums("setpoints_kw", members), dash: "dot", width: 2.8 };
    if (selected === null) return [output, { ...setpoint, name: `${name}, set`, colour, unlisted: true }];
    const wish = { name: "wish", y: sums("wishes_kw", members), colour: "muted", dash: "dash", width: 1.3 };
    return [output, { ...setpoint, name: "set-point", colour: "series-1" }, wish];
  });
  const [unit, size] = unitFor(Math.max(...chart(series, 0, 0).range.map(Math.abs)) / 10);
  const inUnit = series.map((each) => ({ ...each, y: each.y.map((kw) => scaled(kw, 1 / size)) }));
  const subject = selected !== null ? namesOf(devices).cut(devices[selected].id, 20) : many ? "Devices by kind" : "Devices";
  const notes = selected === null ? [{ name: "set-point", colour: "muted", dash: "dot" }] : [];
  return { title: `${subject}, ${unit} fed in`, notes, ...chart(inUnit, 1, 2) };
}

function sumOf(values) {
  const known = values.filter((value) => value !== null);
  return known.length ? known.reduce((sum, value) => sum + value) : null;
}

function chargeChart(batteries, samples, selectedDevice) {
  const rows = samples.map((sample) => sample.socs.map((soc) => scaled(soc, 100)));
  const series = memberSeries(batteries.map(({ id }) => id), rows, batteries.indexOf(selectedDevice));
  return { series, digits: 1, range: [-4, 104] };
}

/** Plots the highest and the lowest voltage of the buses that share a band, against that band. */
function voltageChart({ buses: allBuses }, samples, selectedBus) {
  // On an unbalanced site, each phase of a bus counts as a bus.
  const phases = samples[0]?.phase_voltages_pu.length ? PHASES : [""];
  const buses = allBuses.flatMap((bus) => phases.map(() => bus));
  const groups = byBand(buses);
  const rows = samples.map((sample) => (phases[0] ? sample.phase_voltages_pu.flat() : sample.voltages_pu)).map((row) => buses.map((_, i) => row[i] ?? null));
  const selected = (of) =>
    (selectedBus === null ? [] : phases).map((phase, p) => {
      const y = of.map((row) => row[phases.length * selectedBus + p]);
      return { name: phase || allBuses[selectedBus].id, y, colour: phase ? PHASE_COLOURS[p] : "ink", dash: "dot" };
    });
  if (groups.length > MOST_BANDS) {
    // So many bands cannot be distinguished, so each voltage is measured along its own.
    const shares = rows.map((row) => row.map((pu, i) => shareOfBand(pu, buses[i])));
    const all = { members: buses.map((_, i) => i), low: 0, high: 100 };
    return { title: "Voltage, % of its band", ...chart([...singleBandSeries(all, shares), ...selected(shares)], 10, 1) };
  }
  const series = groups.length === 1 ? singleBandSeries(groups[0], rows) : groups.flatMap((group, n) => bandGroupSeries(group, rows, n));
  const notes = groups.length === 1 ? [] : [{ name: "its band", colour: "muted", dash: "dash" }];
  return { title: "Voltage, pu", notes, ...chart([...series, ...selected(rows)], 0.02, 3) };
}

const shareOfBand = (pu, bus) => (pu === null ? null : (100 * (pu - bus.low_pu)) / (bus.high_pu - bus.low_pu));

/** Groups the buses by their voltage band, the largest group first. */
function byBand(buses) {
  const groups = new Map();
  buses.forEach(({ low_pu: low, high_pu: high }, i) => {
    const name = `${figures(low, 4)}–${figures(high, 4)}`;
    if (!groups.has(name)) groups.set(name, { name, low, high, members: [] });
    groups.get(name).members.push(i);
  });
  return [...groups.values()].sort((a, b) => b.members.length - a.members.length);
}

function envelope(members, rows, pick) {
  const better = (best, value) => (best === null || value === null ? (best ?? value) : pick(best, value));
  return rows.map((row) => members.reduce((best, i) => better(best, row[i]), null));
}

function singleBandSeries({ members, low, high }, rows) {
  return [
    { name: "highest", y: envelope(members, rows, Math.max), colour: "accent", width: 2.2 },
    { name: "lowest", y: envelope(members, rows, Math.min), colour: "series-2", width: 2.2, dash: "dash" },
    { name: "band", ...level(high, rows), ...LIMIT },
    { name: "band, low", ...level(low, rows), ...LIMIT, unlisted: true },
  ];
}

function bandGroupSeries({ name, members, low, high }, rows, n) {
  const voltage = { colour: `series-${n}`, width: 2.2 };
  const limit = { colour: `series-${n}`, width: 1.1, dash: "dash", unlisted: true };
  return [
    { name, y: envelope(members, rows, Math.max), ...voltage },
    { name: `${name}, low`, y: envelope(members, rows, Math.min), ...voltage, unlisted: true },
    { name: "band", ...level(high, rows), ...limit },
    { name: "band, low", ...level(low, rows), ...limit },
  ];
}

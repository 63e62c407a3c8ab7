// What each chart plots. A series is { name, y, colour, dash, width }; colours are CSS variables.
// A `level` is a horizontal line, and an `unlisted` series stays out of the legend.

import { unitFor } from "./format.js";

export const MOST_CURVES = 8;
const DASHES = ["solid", "dash", "dot", "dashdot"];

export const scaled = (value, by) => (value === null ? null : value * by);

function extremes(series) {
  let [low, high] = [Infinity, -Infinity];
  for (const { y } of series) {
    for (const value of y) if (value !== null) [low, high] = [Math.min(low, value), Math.max(high, value)];
  }
  return low <= high ? [low, high] : [0, 0];
}

/** A least span keeps rounding noise from filling a chart. */
export function chart(series, leastSpan, digits, floor = -Infinity) {
  const [low, high] = extremes(series);
  const padding = Math.max(0.08 * (high - low), (leastSpan - (high - low)) / 2);
  return { series, digits, range: [Math.max(low - padding, floor), high + padding] };
}

export function loadingChart(samples, name = "worst", { joinsOptima = true } = {}) {
  const of = (key) => samples.map((sample) => scaled(sample[key] ?? null, 100));
  const series = [
    { name, y: of("worst"), colour: "accent", width: 2.5 },
    { name: "optimum", y: of("optimum"), colour: "ink", dash: "dash", width: 1.3, joined: true },
    { name: "uncontrollable", y: of("uncontrollable"), colour: "muted", dash: "dot" },
    { name: "overload", y: samples.map(() => 100), colour: "over", width: 1.3, level: true },
  ];
  // Gaps in the optimum are instants that were not solved, unless nothing was running.
  series[1].joined = joinsOptima && samples.every((sample) => sample.worst !== null);
  return chart(series.filter(({ y }) => y.some((value) => value !== null)), 10, 1, -2);
}

export function frequencyChart(grid, samples) {
  const series = [
    { name: "measured", y: samples.map((sample) => sample.frequency_hz), colour: "accent", width: 2 },
    { name: "nominal", y: samples.map(() => grid.frequency_hz), colour: "muted", dash: "dash", width: 1, level: true },
  ];
  return chart(series, 0.04, 3);
}

export function estimatesChart(grid, samples, selectedBus) {
  const rows = samples.map((sample) => sample.estimates.map((value) => scaled(value, 100)));
  return chart(supplierSeries(grid, rows, selectedBus), 10, 1, -2);
}

/** Many suppliers differ too much in size to share an axis, so they show their moves instead. */
export function setpointsChart(grid, samples, selectedBus) {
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

/** A curve for each member; of many, their spread and the selected one. `selected` is -1 for none. */
export function memberSeries(names, rows, selected) {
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

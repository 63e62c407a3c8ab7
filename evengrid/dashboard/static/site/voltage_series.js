// The voltage chart: the highest and the lowest of the buses that share a band, against that band.

import { figures } from "../format.js";
import { chart } from "../series.js";

export const LIMIT = { colour: "over", width: 1.3 };
const MOST_BANDS = 3;

export function voltageChart({ buses }, samples, selectedBus) {
  const groups = byBand(buses);
  const rows = samples.map((sample) => sample.voltages_pu);
  const selected = (of) => {
    return selectedBus === null ? [] : [{ name: buses[selectedBus].id, y: of.map((row) => row[selectedBus]), colour: "ink", dash: "dot" }];
  };
  if (groups.length > MOST_BANDS) {
    // So many bands cannot be told apart, so each voltage is measured along its own.
    const shares = rows.map((row) => row.map((pu, i) => shareOfBand(pu, buses[i])));
    const all = { members: buses.map((_, i) => i), low: 0, high: 100 };
    return { title: "Voltage, % of its band", ...chart([...loneBand(all, shares), ...selected(shares)], 10, 1) };
  }
  const series = groups.length === 1 ? loneBand(groups[0], rows) : groups.flatMap((group, n) => oneOfSeveral(group, rows, n));
  const notes = groups.length === 1 ? [] : [{ name: "its band", colour: "muted", dash: "dash" }];
  return { title: "Voltage, pu", notes, ...chart([...series, ...selected(rows)], 0.02, 3) };
}

const shareOfBand = (pu, bus) => (pu === null ? null : (100 * (pu - bus.low_pu)) / (bus.high_pu - bus.low_pu));

/** The largest group first. */
function byBand(buses) {
  const groups = new Map();
  buses.forEach(({ low_pu: low, high_pu: high }, i) => {
    const name = `${figures(low, 4)}–${figures(high, 4)}`;
    if (!groups.has(name)) groups.set(name, { name, low, high, members: [] });
    groups.get(name).members.push(i);
  });
  return [...groups.values()].sort((a, b) => b.members.length - a.members.length);
}

function extremes(members, rows, pick) {
  const better = (best, value) => (best === null || value === null ? (best ?? value) : pick(best, value));
  return rows.map((row) => members.reduce((best, i) => better(best, row[i]), null));
}

const level = (value, rows) => ({ y: rows.map(() => value), level: true });

function loneBand({ members, low, high }, rows) {
  return [
    { name: "highest", y: extremes(members, rows, Math.max), colour: "accent", width: 2.2 },
    { name: "lowest", y: extremes(members, rows, Math.min), colour: "series-2", width: 2.2, dash: "dash" },
    { name: "band", ...level(high, rows), ...LIMIT },
    { name: "band, low", ...level(low, rows), ...LIMIT, unlisted: true },
  ];
}

function oneOfSeveral({ name, members, low, high }, rows, n) {
  const voltage = { colour: `series-${n}`, width: 2.2 };
  const limit = { colour: `series-${n}`, width: 1.1, dash: "dash", unlisted: true };
  return [
    { name, y: extremes(members, rows, Math.max), ...voltage },
    { name: `${name}, low`, y: extremes(members, rows, Math.min), ...voltage, unlisted: true },
    { name: "band", ...level(high, rows), ...limit },
    { name: "band, low", ...level(low, rows), ...limit },
  ];
}

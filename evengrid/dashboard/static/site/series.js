// What a site's charts plot.

import { unitFor } from "../format.js";
import { namesOf } from "../names.js";
import { MOST_CURVES, chart, frequencyChart, loadingChart, memberSeries, scaled } from "../series.js";
import { KINDS } from "./icons.js";
import { canIsland } from "./summary.js";
import { LIMIT, voltageChart } from "./voltage_series.js";

/** By the id of the element that each is drawn in. */
export function siteCharts(grid, samples, selection) {
  const selected = (kind) => (selection?.kind === kind ? selection.index : null);
  const batteries = grid.devices.filter((device) => device.kind === "battery");
  const dark = darkStretches(samples);
  const charts = {
    loading: { title: "Highest loading, %", dark, ...loadingChart(samples, "highest", { joinsOptima: false }) },
    voltages: { dark, ...voltageChart(grid, samples, selected("bus")) },
    devices: devicesChart(grid, samples, selected("device")),
  };
  if (batteries.length) charts.charge = chargeChart(batteries, samples, grid.devices[selected("device")]);
  if (canIsland(grid)) charts.frequency = siteFrequencyChart(grid, samples);
  return charts;
}

/** A dark bus has no voltage and no loading to plot, which must not pass for a quiet time. */
function darkStretches(samples) {
  const stretches = [];
  samples.forEach((sample, n) => {
    if (!sample.dark_buses) return;
    if (!samples[n - 1]?.dark_buses) stretches.push({ fromS: sample.t_s });
    stretches.at(-1).toS = (samples[n + 1] ?? sample).t_s;
  });
  return stretches;
}

/** Each device's output and set-point; of many, each kind's sum; or the selected one, with its wish. */
function devicesChart({ devices }, samples, selected) {
  const indices = devices.map((_, n) => n);
  const many = devices.length > MOST_CURVES;
  const ofKind = (kind) => ({ name: KINDS[kind].name, members: indices.filter((n) => devices[n].kind === kind) });
  const all = many ? Object.keys(KINDS).map(ofKind) : indices.map((n) => ({ name: devices[n].id, members: [n] }));
  const groups = selected === null ? all.filter(({ members }) => members.length) : [{ name: "output", members: [selected] }];
  const sums = (key, members) => samples.map((sample) => sumOf(members.map((n) => sample[key][n])));
  const series = groups.flatMap(({ name, members }, n) => {
    const colour = `series-${n}`;
    const output = { name, y: sums("outputs_kw", members), colour, width: 1.6 };
    if (devices[members[0]].kind === "grid") return [output];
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
  const rows = samples.map((sample) => sample.socs.map((soc) => (soc === null ? null : 100 * soc)));
  const series = memberSeries(batteries.map(({ id }) => id), rows, batteries.indexOf(selectedDevice));
  return { series, digits: 1, range: [-4, 104] };
}

/** An alarm level joins the chart once the frequency is half way there. */
function siteFrequencyChart(grid, samples) {
  const { frequency_hz: nominalHz, alarming_offset_hz: alarmingHz } = grid;
  const isNear = (sign) => samples.some((sample) => sign * ((sample.frequency_hz ?? nominalHz) - nominalHz) > alarmingHz / 2);
  const alarms = [-1, 1].filter(isNear).map((sign, n) => {
    return { name: "alarm", y: samples.map(() => nominalHz + sign * alarmingHz), level: true, unlisted: n > 0, ...LIMIT };
  });
  return chart([...frequencyChart(grid, samples).series, ...alarms], 0.04, 3);
}

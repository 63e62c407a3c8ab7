// All that is wrong with a site, in sentences, the gravest first. It is healthy only if there are none.

import { count, hertz, listed } from "../format.js";
import { deviceAt, siteBusAt, siteLineAt } from "./reading.js";
import { active, bandText, loadingText, perUnit } from "./units.js";

const MOST_REASONS = 2;

export function faultsOf(now) {
  const { findings, moment, state, alarms } = now;
  const offline = state?.phase === "waiting" ? [] : (state?.agents_offline ?? []);
  return [
    darkness(now),
    overload(now),
    voltage(now),
    ...findings.beyond_limits.map((n) => beyondLimit(now, n)),
    findings.frequency_alarming && `The frequency is ${hertz(moment.frequency_hz)}.`,
    ...gatewayFaults(state?.ac?.gateways),
    state?.loops.length && `The lines form a loop through ${listed(state.loops)}; the agents hold still.`,
    state?.devices_stuck.length && `Set-points are not taken at ${listed(state.devices_stuck)}.`,
    offline.length && `No agent is running at ${listed(offline)}.`,
    alarms?.at_fallback.length && `Cut off, with devices at their fallback: ${listed(alarms.at_fallback)}.`,
    alarms?.cut_off.length && `Cut off, and soon at their fallback: ${listed(alarms.cut_off)}.`,
    alarms?.unsolved.length && `The agents’ solve did not converge at ${listed(alarms.unsolved)}.`,
  ].filter(Boolean);
}

function gatewayFaults(gateways) {
  const titleOf = ({ kind, name }) => (kind === "device" ? name : kind === "meter" ? `the meter of ${name}` : `${kind} ${name}`);
  const unread = (gateways?.missing ?? []).filter((gap) => gap.is_fault).map(titleOf);
  return [unread.length && `No reading of ${listed(unread)}.`, ...(gateways?.troubles ?? []).map((text) => `${text}.`)];
}

function darkness({ grid, moment, findings }) {
  const dark = grid.buses.filter((_, i) => !moment.plant.energised[i]).map((bus) => bus.id);
  if (!dark.length) return null;
  const some = `${count(dark.length, "bus is", "buses are")} dark`;
  const what = dark.length === grid.buses.length ? "The whole site is dark" : some;
  const reasons = findings.dark_reasons;
  const more = reasons.length > MOST_REASONS ? ["and more"] : [];
  return `${what}: ${[...reasons.slice(0, MOST_REASONS), ...more].join("; ") || listed(dark)}.`;
}

function overload(now) {
  const [worst, ...others] = now.findings.overloaded;
  if (worst === undefined) return null;
  const more = others.length ? `, and so ${others.length === 1 ? "is" : "are"} ${count(others.length, "other line")}` : "";
  return `${now.grid.lines[worst].name} is overloaded at ${loadingText(siteLineAt(now, worst).loading, true)}${more}.`;
}

function voltage(now) {
  const [worst, ...others] = now.findings.out_of_band;
  if (worst === undefined) return null;
  const bus = now.grid.buses[worst];
  const { voltagePu, brokenPu, outside } = siteBusAt(now, worst);
  const more = others.length ? `; ${count(others.length, "other bus is", "other buses are")} outside too` : "";
  const side = outside === "high" ? "above" : "below";
  return `${bus.id} is at ${perUnit(voltagePu, brokenPu)}, ${side} its band of ${bandText(bus)}${more}.`;
}

function beyondLimit(now, n) {
  const { p_kw: pKw, min_kw: minKw, max_kw: maxKw } = deviceAt(now, n);
  const exchange = `${pKw > 0 ? "imports" : "exports"} ${active(Math.abs(pKw), 4)}`;
  return `${now.grid.devices[n].id} ${exchange}, beyond its limit of ${active(Math.abs(pKw > 0 ? maxKw : minKw), 4)}.`;
}

// What one instant says of a bus, a line or a device. Every verdict in it is the server's.

import { CONDUCTORS, PHASES } from "./format.js";

/** A flow below this share of a line's capacity gets no arrow. */
const LEAST_DIRECTED_SHARE = 5e-4;

const NO_CONDUCTORS = { worst: null, uneven: false, each: [] };

/** Indexes an answer of the server. Only a live one has `summary` (the plant's), `alarms` and `agent`. */
export function nowOf(grid, answer) {
  const { moment, findings, measures, why, alarms = null, state: summary = null, agent = null } = answer;
  return {
    grid, moment, findings, measures, why, alarms, summary, agent,
    timeS: moment.plant.t_s,
    peak: (grid.recording ?? answer).peak,
    peakOverloaded: (grid.recording ?? answer).peak_overloaded,
    allDark: !moment.plant.energised.includes(true),
    overloaded: new Set(findings.overloaded),
    outOfBand: new Set(findings.out_of_band),
    aboveBand: new Set(findings.above_band),
    beyond: new Set(findings.supply.suppliers_beyond_limits.map((each) => each.bus)),
    slipped: new Set(summary?.lost_synchronism),
    offline: new Set(summary?.agents_offline),
    cutOff: new Set(alarms?.cut_off),
    atFallback: new Set(alarms?.at_fallback),
    stale: false,
  };
}

/** Whether real devices give no reading of one of the "buses", "loads", "lines" or "devices". */
const isUnread = ({ ac }, parts, index) => Boolean(ac?.unread?.[parts].includes(index));

/**
 * The `worst` of a bus's phases, whether they are `uneven`, and `each` with its voltage and load.
 * On a balanced site, and for a bus that is dark or unread, there are none.
 */
function phasesOfBus({ moment: { plant }, findings }, i) {
  if (!findings.phases || !plant.energised[i] || isUnread(plant, "buses", i)) return NO_CONDUCTORS;
  const [{ worst, violating, is_uneven: uneven }, { phases }] = [findings.phases.buses[i], plant.ac];
  const each = PHASES.map((name, p) => ({ name, violating: violating.includes(name), voltagePu: phases.voltages_pu[i][p], loadKw: phases.loads_kw[i][p] }));
  return { worst, uneven, each };
}

/** Likewise for a line: its phases, its neutral, and its unbalance if that has a limit, `each` with its loading. */
function conductorsOfLine({ grid, moment: { plant }, findings }, k) {
  const [{ worst, violating, is_uneven: uneven }, { phases }] = [findings.phases.lines[k], plant.ac];
  const limitKva = grid.lines[k].max_unbalance_kva;
  const currentsA = [...phases.currents_a[k], phases.neutral_a[k]];
  const each = CONDUCTORS.map((name, c) => ({ name, violating: violating.includes(name), loading: phases.loadings[k][c], currentA: currentsA[c] }));
  each.at(-1).unbalanceKva = each.at(-1).loading * limitKva;
  return { worst, uneven, each: limitKva ? each : each.slice(0, -1) };
}

/** The voltage and the reactive load are undefined on a grid without voltages. */
export function busAt(now, i) {
  const { plant } = now.moment;
  const bus = now.grid.buses[i];
  const outside = now.outOfBand.has(i) ? (now.aboveBand.has(i) ? "high" : "low") : null;
  return {
    dark: !plant.energised[i],
    unread: isUnread(plant, "buses", i),
    loadKw: plant.loads_kw[i],
    loadKvar: plant.ac?.loads_kvar[i],
    loadUnread: isUnread(plant, "loads", i),
    voltagePu: plant.ac?.voltages_pu[i],
    phases: phasesOfBus(now, i),
    /** "high" or "low" while the voltage is outside its band, and else null. */
    outside,
    /** The end of the band that the voltage is beyond, or null. */
    brokenPu: outside && bus[`${outside}_pu`],
    offline: now.offline.has(bus.id),
    /** "fallback" or "cut off" if its agent reports that, and else null. */
    alone: now.atFallback.has(bus.id) ? "fallback" : now.cutOff.has(bus.id) ? "cut off" : null,
    supplier: bus.schedule_kw !== null,
    supplying: plant.supplying[i],
    setpointKw: plant.setpoints_kw[i],
    outputKw: plant.outputs_kw[i],
    minKw: plant.min_kw[i],
    maxKw: plant.max_kw[i],
    /** "min", "max" or "fixed" while its supplier's set-point is at an end of its range, and else null. */
    saturation: now.findings.saturated[i] ?? null,
    /** "over" or "under" while droop takes its supplier's output beyond that range, and else null. */
    beyond: now.beyond.has(bus.id) ? (now.findings.above_max.includes(bus.id) ? "over" : "under") : null,
  };
}

/** The reactive flow and the current are undefined on a grid without voltages. */
export function lineAt(now, k) {
  const { plant } = now.moment;
  const line = now.grid.lines[k];
  const flowKw = plant.flows_kw[k];
  const share = Math.abs(flowKw) / line.capacity_kw;
  const closed = plant.closed[k];
  const dark = closed && !plant.energised[line.ends[0]];
  const unread = isUnread(plant, "lines", k);
  const live = closed && !dark && !unread;
  return {
    flowKw, closed, dark, unread, live,
    conductors: live && now.findings.phases ? conductorsOfLine(now, k) : NO_CONDUCTORS,
    flowKvar: plant.ac?.flows_kvar[k],
    currentA: plant.ac?.currents_a[k],
    loading: plant.ac?.loadings[k] ?? share,
    overloaded: now.overloaded.has(k),
    /** 1 from the line's first end to its second, -1 against that, 0 for next to no flow. */
    direction: share < LEAST_DIRECTED_SHARE ? 0 : Math.sign(flowKw),
    /** Control can change its loading. With voltages, reactive power moves every line's current. */
    controllable: Boolean(plant.ac) || plant.controllable[k],
    slipped: now.slipped.has(line.name),
  };
}

/** The plant's reading of a device and the server's findings on it, under their own keys, and what follows. */
export function deviceAt({ grid, moment: { plant }, summary, findings }, n) {
  const { role, bus } = grid.devices[n];
  const reading = plant.ac.devices[n];
  const dark = !plant.energised[bus];
  return {
    ...reading,
    ...findings.devices[n],
    role,
    /** Such as "L1+L2", and empty for all three. */
    onPhases: reading.phases?.length < PHASES.length ? reading.phases.join("+") : "",
    dark,
    unread: isUnread(plant, "devices", n),
    running: reading.online && !dark,
    /** What a load wants to draw, without catching up. Null for other roles, and where an old recording lacks it. */
    demandKw: role !== "load" ? null : reading.deferred_kwh ? (reading.demand_kw ?? null) : -reading.wish_kw,
    beyondLimit: findings.beyond_limits.includes(n),
    /** An agent reports this for its whole bus, not for one device. */
    stuck: role !== "grid" && Boolean(summary?.devices_stuck.includes(grid.buses[bus].id)),
  };
}

/** Whether a device other than the mains can hold an island, so that the frequency may move. */
export const canIsland = (grid) => grid.devices.some((device) => device.can_form && device.role !== "grid");

export const hasChargers = (grid) => grid.devices.some((device) => device.car_defaults);

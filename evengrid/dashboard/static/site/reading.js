// What one instant says of a site's bus, line or device.

import { lineAt } from "../reading.js";

const NOTICEABLE_KW = 0.05;

export function siteBusAt({ grid, moment, offline, cutOff, atFallback, outOfBand }, i) {
  const { plant } = moment;
  const bus = grid.buses[i];
  const voltagePu = plant.ac.voltages_pu[i];
  const isHigh = voltagePu > bus.high_pu;
  const outside = outOfBand.has(i);
  return {
    voltagePu,
    loadKw: plant.loads_kw[i],
    loadKvar: plant.ac.loads_kvar[i],
    dark: !plant.energised[i],
    unread: Boolean(plant.ac.unread?.buses.includes(i)),
    loadUnread: Boolean(plant.ac.unread?.loads.includes(i)),
    offline: offline.has(bus.id),
    /** "fallback", "cut off" or null, by its agent's own account. */
    alone: atFallback.has(bus.id) ? "fallback" : cutOff.has(bus.id) ? "cut off" : null,
    /** "high", "low" or null. */
    outside: outside ? (isHigh ? "high" : "low") : null,
    brokenPu: outside ? (isHigh ? bus.high_pu : bus.low_pu) : null,
  };
}

export function siteLineAt(now, k) {
  const { ac } = now.moment.plant;
  const reading = lineAt(now, k);
  const flowKvar = ac.flows_kvar[k];
  return { ...reading, flowKvar, flowKva: Math.hypot(reading.flowKw, flowKvar), currentA: ac.currents_a[k] };
}

/** The plant's reading of it, and what follows from that. */
export function deviceAt({ grid, moment, state, findings }, n) {
  const device = grid.devices[n];
  const reading = moment.plant.ac.devices[n];
  const dark = !moment.plant.energised[device.bus];
  const running = reading.online && !dark;
  const follows = running && device.kind !== "grid";
  const gapKw = Math.abs(reading.wish_kw - reading.p_kw);
  const canBeHeld = running && (device.kind === "pv" || device.kind === "load");
  const limitOf = (kw) => (Math.abs(kw) < device.unlimited_kw ? Math.abs(kw) : null);
  return {
    ...reading,
    dark,
    unread: Boolean(moment.plant.ac.unread?.devices.includes(n)),
    running,
    follows,
    /** By how much PV is curtailed or a load dimmed. */
    withheldKw: canBeHeld && gapKw >= NOTICEABLE_KW ? gapKw : 0,
    offSetpoint: follows && Math.abs(reading.setpoint_kw - reading.p_kw) >= NOTICEABLE_KW,
    beyondLimit: findings.beyond_limits.includes(n),
    /** Its agent reports for the bus, not for one device. */
    stuck: device.kind !== "grid" && Boolean(state?.devices_stuck.includes(grid.buses[device.bus].id)),
    importLimitKw: limitOf(reading.max_kw),
    exportLimitKw: limitOf(reading.min_kw),
  };
}

// What one instant says of a bus or a line. `now` holds the server's moment and, when live, the plant's state.

import { isOverload } from "./format.js";

/** `findings` say how it stands against its limits. A site also has `why`. Live, `alarms` are its agents' own. */
export function nowOf(grid, { moment, findings, why, alarms = null, state = null, agent = null }) {
  const [offline, slipped] = [new Set(state?.agents_offline), new Set(state?.lost_synchronism)];
  const overloaded = new Set(findings?.overloaded);
  const outOfBand = new Set(findings?.out_of_band);
  const [cutOff, atFallback] = [new Set(alarms?.cut_off), new Set(alarms?.at_fallback)];
  const beyond = new Map(findings?.supply?.suppliers_beyond_limits.map((each) => [each.bus, each]));
  return { grid, moment, findings, beyond, why, alarms, state, agent, offline, cutOff, atFallback, slipped, overloaded, outOfBand, stale: false };
}

export function busAt({ grid, moment, offline, beyond }, i) {
  const { plant } = moment;
  const [setpointKw, minKw, maxKw] = [plant.setpoints_kw[i], plant.min_kw[i], plant.max_kw[i]];
  const [spanKw, supplying] = [maxKw - minKw, plant.supplying[i]];
  const share = spanKw > 0 ? (setpointKw - minKw) / spanKw : 1;
  const limit = spanKw <= 0 ? "fixed" : share > 1 - 1e-6 ? "max" : share < 1e-6 ? "min" : null;
  const excess = beyond.get(grid.buses[i].id);
  return {
    loadKw: plant.loads_kw[i],
    dark: !plant.energised[i],
    offline: offline.has(grid.buses[i].id),
    supplier: grid.buses[i].schedule_kw !== null,
    saturation: supplying && plant.energised[i] ? limit : null,
    /** Droop has taken its output "over" its maximum, or "under" its minimum. */
    beyond: excess ? (excess.output_kw > excess.limit_kw ? "over" : "under") : null,
    outputKw: plant.outputs_kw[i],
    supplying,
    setpointKw,
    minKw,
    maxKw,
    share,
  };
}

export function lineAt({ grid, moment, slipped, overloaded }, k) {
  const [{ plant }, line] = [moment, grid.lines[k]];
  const [flowKw, closed] = [plant.flows_kw[k], plant.closed[k]];
  const share = Math.abs(flowKw) / (line.capacity_kw ?? line.capacity_kva);
  const loading = plant.ac ? plant.ac.loadings[k] : share;
  return {
    flowKw,
    closed,
    loading,
    overloaded: plant.ac ? overloaded.has(k) : isOverload(loading),
    /** 1 from the line's first end to its second, -1 against that, 0 for next to no flow. */
    direction: share < 5e-4 ? 0 : Math.sign(flowKw),
    dark: closed && !plant.energised[line.ends[0]],
    /** On a site, reactive power and voltage move every line's current. */
    controllable: Boolean(plant.ac) || plant.controllable[k],
    slipped: slipped.has(line.name),
    unread: Boolean(plant.ac?.unread?.lines.includes(k)),
  };
}

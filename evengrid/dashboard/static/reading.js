// What one instant says of a bus or a line. `now` holds the server's moment and, when live, the plant's state.

export function nowOf(grid, moment, state = null, agent = null) {
  const [offline, slipped] = [new Set(state?.agents_offline), new Set(state?.lost_synchronism)];
  return { grid, moment, state, agent, offline, slipped };
}

export function busAt({ grid, moment, offline }, i) {
  const { plant } = moment;
  const [setpointKw, minKw, maxKw] = [plant.setpoints_kw[i], plant.min_kw[i], plant.max_kw[i]];
  const [spanKw, supplying] = [maxKw - minKw, plant.supplying[i]];
  const share = spanKw > 0 ? (setpointKw - minKw) / spanKw : 1;
  const limit = spanKw <= 0 ? "fixed" : share > 1 - 1e-6 ? "max" : share < 1e-6 ? "min" : null;
  return {
    loadKw: plant.loads_kw[i],
    dark: !plant.energised[i],
    offline: offline.has(grid.buses[i].id),
    supplier: grid.buses[i].schedule_kw !== null,
    saturation: supplying && plant.energised[i] ? limit : null,
    supplying,
    setpointKw,
    minKw,
    maxKw,
    share,
  };
}

export function lineAt({ grid, moment, slipped }, k) {
  const [{ plant }, line] = [moment, grid.lines[k]];
  const [flowKw, closed] = [plant.flows_kw[k], plant.closed[k]];
  const loading = Math.abs(flowKw) / line.capacity_kw;
  return {
    flowKw,
    closed,
    loading,
    /** 1 from the line's first end to its second, -1 against that, 0 for next to no flow. */
    direction: loading < 5e-4 ? 0 : Math.sign(flowKw),
    dark: closed && !plant.energised[line.ends[0]],
    controllable: plant.controllable[k],
    slipped: slipped.has(line.name),
  };
}

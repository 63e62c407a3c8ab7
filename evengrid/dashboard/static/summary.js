// The headline figures of the paper's model, and one sentence on how the grid is doing.

import { span } from "./clock.js";
import { count, hertz, isOverload, listed, percent } from "./format.js";
import { AgentsTile, Tile, showVerdict } from "./tiles.js";

const AT_OPTIMUM = 0.005;

export class Summary {
  constructor(grid, onSelect) {
    this.worst = new Tile("worst", "Worst loading", "Flow over rating, of the lines that suppliers can relieve", onSelect);
    this.optimum = new Tile("optimum", "Central optimum", "The best that a solver which sees the whole grid can do");
    this.other = new Tile("uncontrollable", "Uncontrollable", "The worst of the lines with suppliers on one side only", onSelect);
    this.frequency = new Tile("hertz", "Frequency", "Of the island that is furthest from nominal");
    this.last = grid.recording
      ? new Tile("peak", "Peak of the run", "The highest worst loading at any time")
      : new AgentsTile(onSelect);
  }

  show(now) {
    const { grid, moment, state } = now;
    for (const [tile, worst] of [[this.worst, moment.worst], [this.other, moment.worst_uncontrollable]]) {
      const over = isOverload(worst?.loading);
      const note = worst ? `${over ? "overload " : ""}on ${grid.lines[worst.line].name}` : "no such line";
      tile.show(percent(worst?.loading), note, over, worst && { kind: "line", index: worst.line });
    }
    const best = moment.worst && moment.optimum?.loading;
    this.optimum.show(percent(best), best == null ? "" : standingOf(grid, moment.worst.loading, best), isOverload(best));
    const offsetHz = moment.frequency_hz - grid.frequency_hz;
    const offset = Math.abs(offsetHz) < 5e-4 ? "nominal" : `${offsetHz > 0 ? "+" : ""}${hertz(offsetHz)}`;
    this.frequency.show(hertz(moment.frequency_hz), moment.frequency_hz === null ? "all is dark" : offset);
    if (state) this.last.showAgents(grid, state);
    else this.#showPeak(grid.recording.facts);
    showVerdict(...verdictOf(now));
  }

  #showPeak({ peak_loading: peak, overloaded_s: overloadedS }) {
    const note = overloadedS ? `overloaded for ${span(overloadedS)}` : "never overloaded";
    this.last.show(percent(peak), note, isOverload(peak));
  }
}

function standingOf({ limit }, loading, best) {
  // Up to the limit, one loading is as good as another.
  if (limit && Math.max(loading, best) < limit + AT_OPTIMUM) return `limit of ${percent(limit)} kept`;
  const gap = loading - best;
  if (Math.abs(gap) < AT_OPTIMUM) return "reached";
  return `grid is ${Math.abs(100 * gap).toFixed(1)} points ${gap > 0 ? "above" : "below"}`;
}

function verdictOf({ grid, moment, state }) {
  const { worst, worst_uncontrollable: other, optimum } = moment;
  const dark = grid.buses.filter((_, i) => !moment.plant.energised[i]).map((bus) => bus.id);
  const nameOf = ({ line }) => grid.lines[line].name;
  if (state?.phase === "waiting") return ["calm", "The plant is waiting for its agents to start."];
  const faults = [];
  if (state?.lost_synchronism.length) faults.push(`Synchronism is lost across ${listed(state.lost_synchronism)}.`);
  if (isOverload(worst?.loading)) {
    const remedy = state?.devices_stuck.length ? "redispatch of all suppliers could end that" : "redispatch can end that";
    const outlook = isOverload(optimum?.loading) ? "even the central optimum has an overload" : remedy;
    faults.push(`${nameOf(worst)} is overloaded; ${outlook}.`);
  }
  if (isOverload(other?.loading)) faults.push(`${nameOf(other)} is overloaded, and no supplier can relieve it.`);
  if (state?.loops.length) faults.push(`The lines form a loop through ${listed(state.loops)}; the agents hold still.`);
  if (state?.devices_stuck.length) faults.push(`Set-points are not taken at ${listed(state.devices_stuck)}.`);
  if (dark.length) faults.push(`${count(dark.length, "bus is", "buses are")} dark: ${listed(dark)}.`);
  if (faults.length) return ["bad", faults.join(" ")];
  const reached = worst && optimum && Math.abs(worst.loading - optimum.loading) < AT_OPTIMUM;
  return ["good", `No line is overloaded${reached ? ", and the worst is at the central optimum" : ""}.`];
}

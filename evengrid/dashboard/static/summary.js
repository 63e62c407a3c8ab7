// The headline figures of the paper's model, and one sentence on how the grid is doing.

import { span } from "./clock.js";
import { count, figures, hertz, isOverload, listed, percent, power } from "./format.js";
import { AgentsTile, Tile, showVerdict, unknownsOf } from "./tiles.js";

const AT_OPTIMUM = 0.005;
const MOST_SUPPLIERS = 3;

export class Summary {
  constructor(grid, onSelect) {
    this.highest = new Tile("highest", "Highest loading", "Flow over rating, of every line", onSelect);
    this.worst = new Tile("worst", "Controllable", "The worst of the lines that suppliers can relieve", onSelect);
    this.optimum = new Tile("optimum", "Central optimum", "The best that a solver which sees the whole grid can do");
    this.frequency = new Tile("hertz", "Frequency", "Of the island that is furthest from nominal");
    this.last = grid.recording
      ? new Tile("peak", "Peak of the run", "The highest loading of any line at any time")
      : new AgentsTile(onSelect);
  }

  show(now) {
    const { grid, moment, findings, state } = now;
    for (const [tile, worst] of [[this.highest, moment.highest], [this.worst, moment.worst]]) {
      if (worst) tile.showLine(percent(worst.loading), grid, worst.line, isOverload(worst.loading));
      else tile.show(percent(null), "no such line");
    }
    const best = moment.worst && moment.optimum?.loading;
    this.optimum.show(percent(best), best == null ? "" : standingOf(grid, moment.worst.loading, best), isOverload(best));
    const offsetHz = moment.frequency_hz - grid.frequency_hz;
    const offset = Math.abs(offsetHz) < 5e-4 ? "nominal" : `${offsetHz > 0 ? "+" : ""}${hertz(offsetHz)}`;
    this.frequency.show(hertz(moment.frequency_hz), moment.frequency_hz === null ? "all is dark" : offset, findings.frequency_alarming);
    if (state) this.last.showAgents(grid, state);
    else this.#showPeak(grid);
    showVerdict(now, ...verdictOf(now));
  }

  #showPeak({ recording: { peak, overloaded_s: overloadedS, violations }, unrated }) {
    const never = unrated.length ? "of the rated lines" : "never overloaded";
    const words = violations.map((word) => (word === "overloaded" ? `overloaded for ${span(overloadedS)}` : word));
    this.last.show(percent(peak?.loading), words.length ? listed(words, 1) : never, words.length > 0);
  }
}

function standingOf({ limit }, loading, best) {
  // Up to the limit, one loading is as good as another.
  if (limit && Math.max(loading, best) < limit + AT_OPTIMUM) return `limit of ${percent(limit)} kept`;
  const gap = loading - best;
  if (Math.abs(gap) < AT_OPTIMUM) return "reached";
  return `grid is ${Math.abs(100 * gap).toFixed(1)} points ${gap > 0 ? "above" : "below"}`;
}

function verdictOf(now) {
  const { grid, moment, findings, state } = now;
  const { worst, optimum } = moment;
  if (state?.phase === "waiting") return ["calm", "The plant is waiting for its agents to start."];
  const faults = faultsOf(now);
  const cautions = [beyondLimits(findings.supply), ...unknownsOf(grid), curtailed(findings.curtailment)].filter(Boolean);
  if (faults.length) return ["bad", [...faults, ...cautions].join(" ")];
  const reached = worst && optimum && Math.abs(worst.loading - optimum.loading) < AT_OPTIMUM;
  const lines = `No ${grid.unrated.length ? "rated " : ""}line is overloaded${reached ? ", and the worst is at the central optimum" : ""}.`;
  return [cautions.length ? "warn" : "good", [lines, ...cautions].join(" ")];
}

function faultsOf({ grid, moment, findings, state }) {
  const { worst, worst_uncontrollable: other, optimum } = moment;
  const dark = grid.buses.filter((_, i) => !moment.plant.energised[i]).map((bus) => bus.id);
  const nameOf = ({ line }) => grid.lines[line].name;
  const remedy = state?.devices_stuck.length ? "redispatch of all suppliers could end that" : "redispatch can end that";
  const outlook = isOverload(optimum?.loading) ? "even the central optimum has an overload" : remedy;
  const { lacking_kw: lackingKw, surplus_kw: surplusKw } = findings.supply;
  return [
    state?.lost_synchronism.length && `Synchronism is lost across ${listed(state.lost_synchronism)}.`,
    isOverload(worst?.loading) && `${nameOf(worst)} is overloaded; ${outlook}.`,
    isOverload(other?.loading) && `${nameOf(other)} is overloaded, and no supplier can relieve it.`,
    lackingKw && `Supply is ${power(lackingKw, 3)} short.`,
    surplusKw && `Supply is ${power(surplusKw, 3)} too high.`,
    findings.frequency_alarming && `The frequency is ${hertz(moment.frequency_hz)}.`,
    state?.loops.length && `The lines form a loop through ${listed(state.loops)}; the agents hold still.`,
    state?.devices_stuck.length && `Set-points are not taken at ${listed(state.devices_stuck)}.`,
    dark.length && `${count(dark.length, "bus is", "buses are")} dark: ${listed(dark)}.`,
  ].filter(Boolean);
}

function beyondLimits({ suppliers_beyond_limits: beyond }) {
  const texts = beyond.map(({ bus, output_kw: outputKw, limit_kw: limitKw }) => {
    return `${bus} ${power(outputKw, 3)} (${outputKw > limitKw ? "max" : "min"} ${power(limitKw, 3)})`;
  });
  return beyond.length && `Suppliers are beyond their limits: ${listed(texts, MOST_SUPPLIERS - 1)}.`;
}

function curtailed(found) {
  if (!found) return null;
  const flags = `${found.controller ? `--controller ${found.controller} ` : ""}--limit ${figures(found.limit, 3)}`;
  return `${power(found.curtailed_kw, 3)} of generation is curtailed; with ${flags} it would be ${power(found.curtailed_at_limit_kw, 3)}.`;
}

// A site's headline: the worst of everything, and a tile for each thing that can go wrong.

import { NONE, count, hertz } from "../format.js";
import { namesOf } from "../names.js";
import { AgentsTile, Tile, showVerdict, unknownsOf } from "../tiles.js";
import { faultsOf } from "./faults.js";
import { deviceAt, siteBusAt } from "./reading.js";
import { showWholeRun } from "./whole_run.js";
import { WhyPanel } from "./why.js";
import { active, isNothing, loadingText, perUnit } from "./units.js";

export class SiteSummary {
  constructor(grid, onSelect) {
    const has = (...kinds) => grid.devices.some((device) => kinds.includes(device.kind));
    this.mainses = grid.devices.flatMap((device, n) => (device.kind === "grid" ? [n] : []));
    this.loading = new Tile("worst", "Highest loading", "Current over rating, of every line and transformer", onSelect);
    this.voltage = new Tile("voltage", "Worst voltage", "Of the bus that is nearest to an end of its band, or furthest outside", onSelect);
    if (has("grid")) this.mains = new Tile("mains", "Mains", "The exchange with the public grid", onSelect);
    if (canIsland(grid)) this.frequency = new Tile("hertz", "Frequency", "Of the island that is furthest from nominal");
    if (has("pv", "load")) this.held = new Tile("held", "PV curtailed", "What the sun allows and PV does not deliver");
    this.losses = new Tile("losses", "Losses", "In the lines and transformers");
    if (grid.recording) showWholeRun(grid);
    else this.agents = new AgentsTile(onSelect);
    this.why = new WhyPanel(grid, onSelect);
  }

  show(now) {
    const { grid, moment, findings, state } = now;
    document.body.classList.toggle("real-devices", Boolean(state?.ac?.gateways));
    document.body.classList.toggle("read-only", Boolean(state?.ac?.gateways?.read_only));
    this.#showLoading(now);
    this.#showVoltage(now);
    if (this.mains) this.#showMains(now);
    const offsetHz = moment.frequency_hz - grid.frequency_hz;
    const offset = Math.abs(offsetHz) < 5e-4 ? "nominal" : `${offsetHz > 0 ? "+" : ""}${hertz(offsetHz)}`;
    const allDark = !moment.plant.energised.includes(true);
    this.frequency?.show(hertz(moment.frequency_hz), allDark ? "all is dark" : offset, findings.frequency_alarming);
    const dimmed = isNothing(findings.dimmed_kw) ? "no load dimmed" : `loads dimmed: ${active(findings.dimmed_kw)}`;
    this.held?.show(allDark ? NONE : active(findings.curtailed_kw), allDark ? "all is dark" : dimmed);
    this.losses.show(allDark ? NONE : active(moment.plant.ac.losses_kw), allDark ? "all is dark" : "in the lines");
    if (moment.plant.ac.unread?.lines.length) {
      for (const tile of [this.held, this.losses]) tile?.show(NONE, "no reading");
    }
    this.agents?.showAgents(grid, state, [...now.atFallback, ...now.cutOff]);
    const { tone, text } = verdictOf(now);
    showVerdict(now, tone, text);
    this.why.show(now, tone === "bad");
    document.title = `${tone === "bad" ? "(!) " : ""}${grid.name} · evengrid`;
  }

  #showLoading({ grid, moment, findings }) {
    const { worst } = moment;
    if (!worst && moment.plant.ac.unread?.lines.length) return this.loading.show("Unknown", "no reading", true);
    if (!worst) return this.loading.show(NONE, "no line is live");
    const overloaded = findings.overloaded.length > 0;
    this.loading.showLine(loadingText(worst.loading, overloaded), grid, worst.line, overloaded);
  }

  #showVoltage(now) {
    const { grid, moment, findings } = now;
    const { energised, ac } = moment.plant;
    const firstDark = energised.indexOf(false);
    if (firstDark >= 0) {
      const note = `${energised.filter((lit) => !lit).length} of ${count(energised.length, "bus", "buses")}`;
      return this.voltage.show("Dark", note, true, { kind: "bus", index: firstDark });
    }
    if (ac.unread?.buses.length && !findings.out_of_band.length) return this.voltage.show("Unknown", "no reading", true);
    // Rounded, so that the name does not flicker between buses that tie.
    const marginsPu = grid.buses.map((bus, i) => {
      const marginPu = Math.min(ac.voltages_pu[i] - bus.low_pu, bus.high_pu - ac.voltages_pu[i]);
      return Number(marginPu.toFixed(5));
    });
    const index = findings.out_of_band[0] ?? marginsPu.indexOf(marginsPu.reduce((a, b) => Math.min(a, b)));
    const { voltagePu, brokenPu, outside } = siteBusAt(now, index);
    const standing = outside ? `too ${outside} at` : "at";
    const note = this.voltage.fitted((letters) => `${standing} ${namesOf(grid.buses).cut(grid.buses[index].id, letters)}`);
    this.voltage.show(perUnit(voltagePu, brokenPu), note, Boolean(outside), { kind: "bus", index });
  }

  /** Of several connections: one that is beyond its limit, or else all together. */
  #showMains(now) {
    const beyond = now.findings.beyond_limits;
    const shown = beyond.length ? beyond.slice(0, 1) : this.mainses;
    const running = shown.map((n) => deviceAt(now, n)).filter((reading) => reading.running);
    const subject = { kind: "device", index: shown[0] };
    if (shown.some((n) => deviceAt(now, n).unread)) return this.mains.show("Unknown", "no reading", false, subject);
    if (!running.length) {
      const isCut = shown.every((n) => !deviceAt(now, n).online);
      return this.mains.show(isCut ? "Off" : "Dark", isCut ? "disconnected" : "its bus has no power", true, subject);
    }
    const importKw = running.reduce((sum, reading) => sum + reading.p_kw, 0);
    const limitKw = importKw > 0 ? running[0].importLimitKw : running[0].exportLimitKw;
    const ofOne = limitKw === null ? "" : ` ${beyond.length ? ">" : "≤"} ${active(limitKw)}`;
    const detail = shown.length > 1 ? `, ${running.length} of ${shown.length} on` : ofOne;
    const note = isNothing(importKw) ? "no exchange" : `${importKw > 0 ? "import" : "export"}${detail}`;
    this.mains.show(active(Math.abs(importKw)), note, beyond.length > 0, subject);
  }
}

export const canIsland = (grid) => grid.devices.some((device) => device.can_form && device.kind !== "grid");

function verdictOf(now) {
  const faults = faultsOf(now);
  if (now.stale) return { tone: "bad", text: ["The data is stale: the site’s state is unknown.", ...faults].join(" ") };
  const unknowns = unknownsOf(now.grid);
  if (faults.length) return { tone: "bad", text: [...faults, ...unknowns].join(" ") };
  if (now.state?.phase === "waiting") return { tone: "calm", text: "The plant is waiting for its agents to start." };
  const { devices } = now.moment.plant.ac;
  const isIslanded = devices.some(({ kind }) => kind === "grid") && devices.some(({ kind, forming }) => forming && kind !== "grid");
  const remark = isIslanded ? " An island is running without the mains." : "";
  if (unknowns.length) return { tone: "warn", text: `${unknowns.join(" ")} All else is within its limits.${remark}` };
  return { tone: "good", text: `Every bus is live, and every line and voltage is within its limits.${remark}` };
}

// The inspector, which holds the panel of the selected part, and the panels of a line and of a device.

import { Answer } from "./answer.js";
import { BarTable } from "./bar_table.js";
import { BusPanel } from "./bus_panel.js";
import { sessionFacts } from "./cars.js";
import { DeviceControls, Switch } from "./controls.js";
import { Facts, byId, classes, html, write } from "./dom.js";
import {
  PHASES, active, amperes, apparent, askedText, capitalised, conductorAmount, energy, isNothing, loadingText, onConductor, percent, power, reactive, volts,
} from "./format.js";
import { kindName } from "./icons.js";
import { deviceAt, lineAt } from "./reading.js";
import { SessionControls } from "./session_controls.js";

/** A title with more letters than this takes the whole row, and the chip goes below it. */
const LONG_TITLE = 30;

/** A panel is built once per selection, so that typing in it is undisturbed. */
export class Inspector {
  #panel = null;

  constructor(grid, onSelect) {
    Object.assign(this, { grid, onSelect });
    addEventListener("keydown", (event) => event.key === "Escape" && onSelect(null));
  }

  /** Where the panel begins to cover the page. On a narrow screen it is a sheet over the lower half. */
  get coversFromPx() {
    return getComputedStyle(byId("inspector")).position === "fixed" ? innerHeight / 2 : innerHeight;
  }

  open(selection) {
    const { grid, onSelect } = this;
    const node = byId("inspector");
    node.hidden = !selection;
    byId("guide").hidden = Boolean(selection);
    this.#panel = null;
    if (!selection) return;
    const linkTo = (name, kind = "bus") => {
      const index = (kind === "bus" ? grid.buses : grid.devices).findIndex((part) => part.id === name);
      const onclick = () => index >= 0 && onSelect({ kind, index }, true);
      return html("button", { class: "link", onclick }, name);
    };
    const Panel = { bus: BusPanel, line: LinePanel, device: DevicePanel }[selection.kind];
    const panel = (this.#panel = new Panel(grid, selection.index, linkTo));
    const close = html("button", { class: "close", "aria-label": "Close the panel", onclick: () => onSelect(null) }, "×");
    this.chip = html("span", { class: "chip", "data-tone": "bad" });
    const look = classes("row head", { long: panel.title.length > LONG_TITLE });
    node.replaceChildren(html("div", { class: look }, html("h2", {}, panel.title), this.chip, close), ...panel.parts);
    node.scrollTop = 0;
  }

  /** A panel's `show` returns a flag for each fault that its part can have. The chip names those that are set. */
  show(now) {
    if (!this.#panel) return;
    const faults = this.#panel.show(now);
    write(this.chip, Object.keys(faults).filter((fault) => faults[fault]).join(", "));
  }
}

class LinePanel {
  #facts = new Facts();
  #conductors = new BarTable();
  #note = html("p", { class: "muted" });

  constructor(grid, index, linkTo) {
    const line = grid.lines[index];
    Object.assign(this, { index, line, title: `${line.transformer ? "Transformer" : "Line"} ${line.name}` });
    this.buses = line.ends.map((bus) => grid.buses[bus]);
    const ends = this.buses.map((bus) => bus.id);
    const between = html("p", {}, "Between ", linkTo(ends[0]), " and ", linkTo(ends[1]));
    this.parts = [html("p", { class: "label" }, line.label ?? ""), between, this.#conductors.node, this.#facts.node, this.#note];
    if (grid.recording) return;
    const answer = new Answer();
    this.breaker = new Switch(answer, ["line", ...ends], { key: "closed", on: "Close the line", off: "Open the line", look: "primary command" });
    this.parts.push(this.breaker.node, answer.node);
  }

  show(now) {
    const reading = lineAt(now, this.index);
    const { closed, live, controllable, slipped, unread, overloaded, dark } = reading;
    const hasCurrent = now.grid.has_voltages;
    this.#facts.show([["Breaker", closed ? "closed" : "open"], ...(hasCurrent ? this.#currentFacts(reading) : this.#flowFacts(reading))]);
    this.#conductors.show(reading.conductors.each.map((each) => ({ ...each, share: each.loading, texts: [loadingText(each.loading, each.violating), conductorAmount(each)] })));
    const note = controllable
      ? "Controllable: it has suppliers on both sides, so moving set-points changes its flow."
      : "Uncontrollable: one side has no supplier, so its flow is that side’s load.";
    write(this.#note, live && !hasCurrent ? note : "");
    this.breaker?.show(closed, now.timeS);
    return { "out of step": slipped, "no reading": unread, overload: overloaded && !slipped, dark };
  }

  #flowFacts({ live, loading, overloaded, flowKw, direction }) {
    const { unrated, capacity_kw: capacityKw } = this.line;
    return [
      ["Loading", live && !unrated ? loadingText(loading, overloaded) : null],
      ["Flow", live ? power(Math.abs(flowKw)) : null],
      ["Towards", live && direction ? this.buses[direction > 0 ? 1 : 0].id : null],
      ["Rating", unrated ? "not known" : power(capacityKw)],
    ];
  }

  #currentFacts({ live, loading, overloaded, flowKw, flowKvar, currentA, conductors }) {
    const { transformer, rated_a: ratedA, neutral_rated_a: neutralA, max_unbalance_kva: unbalanceKva, capacity_kva: capacityKva, build } = this.line;
    const byPhase = conductors.each.length > 0;
    const [from, to] = this.buses;
    const ifLive = (text) => (live ? text : null);
    const flowing = (value, unit) => unit(Math.abs(value)) + (isNothing(value) ? "" : ` towards ${(value > 0 ? to : from).id}`);
    const nameplate = `${apparent(capacityKva, 4)}, ${volts(from.voltage_kv)} to ${volts(to.voltage_kv)}`;
    return [
      ["Loading, at the worse end", ifLive(onConductor(loadingText(loading, overloaded), conductors.worst))],
      [`Current at ${from.id}`, byPhase ? null : ifLive(`${amperes(currentA)} of ${amperes(ratedA)}`)],
      ["Phase currents are at", byPhase && transformer ? from.id : null],
      ["Active power", ifLive(flowing(flowKw, active))],
      ["Reactive power", ifLive(flowing(flowKvar, reactive))],
      ["Rating", transformer ? nameplate : amperes(ratedA)],
      ["Neutral’s rating", byPhase ? amperes(neutralA) : null],
      ["Limit of unbalance", unbalanceKva ? apparent(unbalanceKva) : null],
      ["Build", build || null],
    ];
  }
}

/** What a device wishes, what it is set to, and what it really does. */
class DevicePanel {
  #facts = new Facts();

  constructor(grid, index, linkTo) {
    const device = grid.devices[index];
    Object.assign(this, { index, device, title: `Device ${device.id}` });
    const bus = linkTo(grid.buses[device.bus].id);
    const where = html("p", { class: "muted" }, `${capitalised(kindName(device))} at `, bus, device.car_defaults ? "." : ". Positive power feeds in.");
    this.controls = grid.recording ? null : device.car_defaults ? new SessionControls(device) : new DeviceControls(device);
    this.parts = [html("p", { class: "label" }, device.label), where, ...(this.controls?.parts ?? []), this.#facts.node];
  }

  show(now) {
    const reading = deviceAt(now, this.index);
    if (reading.unread) {
      this.#facts.show([["Output", "no reading"]]);
      return { "no reading": true };
    }
    const own = reading.role === "grid" ? mainsFacts(reading) : reading.charging ? sessionFacts(reading) : deviceFacts(this.device, reading);
    const byPhase = PHASES.map((name, p) => [`On ${name}`, reading.running && reading.phase_kw ? both(reading.phase_kw[p], reading.phase_kvar[p]) : null]);
    this.#facts.show([...own, ["Phases", reading.onPhases || null], ...byPhase]);
    this.controls?.show(reading, now.moment.plant.ac.voltages_pu[this.device.bus], now.timeS);
    return { off: !reading.online, dark: reading.dark, "beyond its limit": reading.beyondLimit, stuck: reading.stuck, short: reading.car?.short_kwh };
  }
}

const both = (kw, kvar) => `${active(kw, 4)}, ${reactive(kvar)}`;

function mainsFacts({ running, p_kw: pKw, q_kvar: qKvar, import_limit_kw: importLimitKw, export_limit_kw: exportLimitKw }) {
  const exchange = isNothing(pKw) ? "" : pKw > 0 ? " (import)" : " (export)";
  const limit = (kw) => (kw === null ? "none" : active(kw, 4));
  return [
    ["Output", running ? both(pKw, qKvar) + exchange : "none"],
    ["Import limit", limit(importLimitKw)],
    ["Export limit", limit(exportLimitKw)],
  ];
}

function deviceFacts({ role, size_kva: sizeKva, capacity_kwh: capacityKwh, can_form: canForm }, reading) {
  const { running, withheld_kw: withheldKw, soc, deferred_kwh: deferredKwh } = reading;
  const ifRunning = (text) => (running ? text : null);
  return [
    ["Output", running ? both(reading.p_kw, reading.q_kvar) : "none"],
    ["Set-point", ifRunning(both(reading.setpoint_kw, reading.setpoint_kvar))],
    ["Its agent asks for", ifRunning(askedText(reading.asked))],
    ["Demand", reading.demandKw === null ? null : active(reading.demandKw, 4)],
    ["With catching up", deferredKwh ? active(-reading.wish_kw, 4) : null],
    [role === "pv" ? "Available" : "Unasked, it would give", role === "load" ? null : active(reading.wish_kw, 4)],
    [role === "pv" ? "Curtailed by" : "Dimmed by", withheldKw ? active(withheldKw) : null],
    ["Missed for good", reading.missed_kwh ? energy(reading.missed_kwh) : null],
    ["To catch up on", deferredKwh ? energy(deferredKwh) : null],
    ["Charge", soc === null ? null : percent(soc) + (capacityKwh ? ` of ${energy(capacityKwh, 4)}` : "")],
    ["Range now", role === "pv" ? null : `${active(reading.min_kw)} to ${active(reading.max_kw)}`],
    ["Rating", role === "load" ? null : apparent(sizeKva, 4)],
    ["Forming", canForm ? (reading.forming ? "holds its island" : "stands by") : null],
  ];
}

// The panel of the selected bus or line. It is built once per selection, so typing in it is undisturbed.

import { AgentPanel } from "./agent_panel.js";
import { Controls, PowerField, roundStep } from "./controls.js";
import { Facts, byId, html, write } from "./dom.js";
import { hertz, isOverload, percent, power } from "./format.js";
import { busAt, lineAt } from "./reading.js";

export class Inspector {
  #panel = null;

  constructor(grid, onSelect) {
    Object.assign(this, { grid, onSelect });
    addEventListener("keydown", (event) => event.key === "Escape" && onSelect(null));
  }

  /** On a narrow screen the panel is a sheet over the page, which grows to about half its height. */
  get coversFromPx() {
    return getComputedStyle(byId("inspector")).position === "fixed" ? innerHeight / 2 : innerHeight;
  }

  open(selection) {
    const [node, { grid, onSelect }] = [byId("inspector"), this];
    byId("guide").hidden = !(node.hidden = !selection);
    this.#panel = null;
    if (!selection) return;
    const linkTo = (name) => {
      const index = grid.buses.findIndex((bus) => bus.id === name);
      const onclick = () => index >= 0 && onSelect({ kind: "bus", index }, true);
      return html("button", { class: "link", onclick }, name);
    };
    const panel = (this.#panel = new (selection.kind === "bus" ? BusPanel : LinePanel)(grid, selection.index, linkTo));
    const close = html("button", { class: "close", "aria-label": "Close the panel", onclick: () => onSelect(null) }, "×");
    this.chip = html("span", { class: "chip", "data-tone": "bad" });
    node.replaceChildren(html("div", { class: "row head" }, html("h2", {}, panel.title), this.chip, close), ...panel.parts);
    node.scrollTop = 0;
  }

  show(now) {
    if (this.#panel) write(this.chip, this.#panel.show(now));
  }
}

class BusPanel {
  #facts = new Facts();

  constructor(grid, index, linkTo) {
    const bus = grid.buses[index];
    Object.assign(this, { index, bus, title: `Bus ${bus.id}`, parts: [this.#facts.node] });
    if (grid.recording) return;
    const controls = new Controls();
    const typicalKw = Math.abs(bus.load_kw) || grid.buses.reduce((most, each) => Math.max(most, each.load_kw), 0) / 2;
    const sendLoad = (kw) => controls.send(["load", bus.id], { load_kw: kw });
    this.load = new PowerField("Load", "Set the load", sendLoad, roundStep(typicalKw / 5 || 1));
    this.agent = new AgentPanel(linkTo);
    const equipment = [html("h3", {}, "In the plant"), this.#facts.node, ...this.#supplierControls(new Controls())];
    this.parts = [this.load.node, controls.answer, this.agent.node, ...equipment, this.agent.message];
  }

  #supplierControls(controls) {
    if (this.bus.schedule_kw === null) return [];
    const send = (fields) => controls.send(["supplier", this.bus.id], fields);
    this.max = new PowerField("Supply limit", "Set the supply limit", (kw) => send({ max_kw: kw }));
    this.switch = html("button", { type: "button", class: "command", onclick: () => send({ online: !this.supplying }) });
    this.max.node.append(this.switch);
    return [this.max.node, controls.answer];
  }

  /** Returns what is wrong with the bus. */
  show(now) {
    const [{ plant, optimum, estimates }, i] = [now.moment, this.index];
    const { loadKw, dark, offline, supplier, supplying, saturation, setpointKw, minKw, maxKw } = busAt(now, i);
    const ofSupplier = (text) => (supplying && !dark ? text : null);
    const limit = { min: ", at min", max: ", at max" }[saturation] ?? "";
    this.supplying = supplying;
    this.#facts.show([
      ["Load", power(loadKw)],
      ["Supplier", supplier && !supplying ? "switched off" : null],
      ["Set-point", ofSupplier(power(setpointKw) + limit)],
      ["Limits", supplier ? `${power(minKw)} to ${power(maxKw)}` : null],
      ["Schedule", ofSupplier(power(this.bus.schedule_kw))],
      ["In the central optimum", ofSupplier(power(optimum?.setpoints_kw[i]))],
      ["Output, after droop", ofSupplier(power(plant.outputs_kw[i]))],
      ["Frequency", dark ? null : hertz(plant.frequencies_hz[i])],
      ["Its agent’s estimate, φ", this.agent ? null : percent(estimates[i], 2)],
    ]);
    this.load?.show(loadKw);
    this.max?.show(maxKw);
    if (this.switch) write(this.switch, supplying ? "Switch off" : "Switch on");
    if (now.agent?.bus === i) this.agent.show(now.agent, offline);
    return [dark && "dark", offline && "agent offline"].filter(Boolean).join(", ");
  }
}

class LinePanel {
  #facts = new Facts();

  constructor(grid, index, linkTo) {
    const line = grid.lines[index];
    const ends = line.ends.map((bus) => grid.buses[bus].id);
    Object.assign(this, { index, line, ends, title: `Line ${line.name}`, note: html("p", { class: "muted" }) });
    this.parts = [html("p", {}, "Between ", linkTo(ends[0]), " and ", linkTo(ends[1])), this.#facts.node, this.note];
    if (grid.recording) return;
    const controls = new Controls();
    const onclick = () => controls.send(["line", ...ends], { closed: !this.closed });
    this.switch = html("button", { class: "primary command", onclick });
    this.parts.push(this.switch, controls.answer);
  }

  /** Returns what is wrong with the line. */
  show(now) {
    const { closed, dark, loading, flowKw, direction, controllable, slipped } = lineAt(now, this.index);
    const live = closed && !dark;
    this.closed = closed;
    this.#facts.show([
      ["Breaker", closed ? "closed" : "open"],
      ["Loading", live ? percent(loading) : null],
      ["Flow", live ? power(Math.abs(flowKw)) : null],
      ["Towards", live && direction ? this.ends[direction > 0 ? 1 : 0] : null],
      ["Rating", power(this.line.capacity_kw)],
    ]);
    const kind = controllable
      ? "Controllable: it has suppliers on both sides, so moving set-points changes its flow."
      : "Uncontrollable: one side has no supplier, so its flow is that side’s load.";
    write(this.note, live ? kind : "");
    if (this.switch) write(this.switch, closed ? "Open the line" : "Close the line");
    return slipped ? "out of step" : isOverload(loading) ? "overload" : dark ? "dark" : "";
  }
}

// The panels of a bus and of a line in the paper's model.

import { AgentPanel } from "./agent_panel.js";
import { Breaker, Controls, NumberField, loadField } from "./controls.js";
import { Facts, html, write } from "./dom.js";
import { hertz, percent, power } from "./format.js";
import { busAt, lineAt } from "./reading.js";

export class BusPanel {
  #facts = new Facts();

  constructor(grid, index, linkTo) {
    const bus = grid.buses[index];
    Object.assign(this, { index, bus, title: `Bus ${bus.id}`, parts: [this.#facts.node] });
    if (grid.recording) return;
    const controls = new Controls();
    this.load = loadField(grid, bus, controls);
    this.agent = new AgentPanel(linkTo);
    const equipment = [html("h3", {}, "In the plant"), this.#facts.node, ...this.#supplierControls(new Controls())];
    this.parts = [this.load.node, controls.answer, this.agent.node, ...equipment, this.agent.message];
  }

  #supplierControls(controls) {
    if (this.bus.schedule_kw === null) return [];
    const send = (fields) => controls.send(["supplier", this.bus.id], fields);
    this.max = new NumberField("Supply limit", "Set the supply limit", (kw) => send({ max_kw: kw }));
    this.switch = html("button", { type: "button", class: "command", onclick: () => send({ online: !this.supplying }) });
    this.max.node.append(this.switch);
    return [this.max.node, controls.answer];
  }

  /** Returns what is wrong with the bus. */
  show(now) {
    const [{ plant, optimum, estimates }, i] = [now.moment, this.index];
    const { loadKw, dark, offline, supplier, supplying, saturation, beyond, setpointKw, outputKw, minKw, maxKw } = busAt(now, i);
    const ofSupplier = (text) => (supplying && !dark ? text : null);
    const limit = { min: ", at min", max: ", at max" }[saturation] ?? "";
    this.supplying = supplying;
    this.#facts.show([
      ["Load", power(loadKw)],
      ["Supplier", supplier && !supplying ? "switched off" : null],
      ["Set-point", ofSupplier(power(setpointKw) + limit)],
      ["Output, after droop", ofSupplier(power(outputKw) + (beyond ? `, ${beyond} its limit` : ""))],
      ["Limits", supplier ? `${power(minKw)} to ${power(maxKw)}` : null],
      ["Schedule", ofSupplier(power(this.bus.schedule_kw))],
      ["In the central optimum", ofSupplier(power(optimum?.setpoints_kw[i]))],
      ["Frequency", dark ? null : hertz(plant.frequencies_hz[i])],
      ["Its agent’s estimate, φ", this.agent ? null : percent(estimates[i], 2)],
    ]);
    this.load?.show(loadKw);
    this.max?.show(maxKw);
    if (this.switch) write(this.switch, supplying ? "Switch off" : "Switch on");
    if (now.agent?.bus === i) this.agent.show(now.agent, offline);
    return [dark && "dark", beyond && "beyond its limits", offline && "agent offline"].filter(Boolean).join(", ");
  }
}

export class LinePanel {
  #facts = new Facts();

  constructor(grid, index, linkTo) {
    const line = grid.lines[index];
    const ends = line.ends.map((bus) => grid.buses[bus].id);
    Object.assign(this, { index, line, ends, title: `Line ${line.name}`, note: html("p", { class: "muted" }) });
    this.parts = [html("p", {}, "Between ", linkTo(ends[0]), " and ", linkTo(ends[1])), this.#facts.node, this.note];
    if (grid.recording) return;
    this.breaker = new Breaker(ends);
    this.parts.push(...this.breaker.parts);
  }

  /** Returns what is wrong with the line. */
  show(now) {
    const { closed, dark, loading, overloaded, flowKw, direction, controllable, slipped } = lineAt(now, this.index);
    const live = closed && !dark;
    this.#facts.show([
      ["Breaker", closed ? "closed" : "open"],
      ["Loading", live && !this.line.unrated ? percent(loading) : null],
      ["Flow", live ? power(Math.abs(flowKw)) : null],
      ["Towards", live && direction ? this.ends[direction > 0 ? 1 : 0] : null],
      ["Rating", this.line.unrated ? "not known" : power(this.line.capacity_kw)],
    ]);
    const kind = controllable
      ? "Controllable: it has suppliers on both sides, so moving set-points changes its flow."
      : "Uncontrollable: one side has no supplier, so its flow is that side’s load.";
    write(this.note, live ? kind : "");
    this.breaker?.show(closed);
    return slipped ? "out of step" : overloaded ? "overload" : dark ? "dark" : "";
  }
}

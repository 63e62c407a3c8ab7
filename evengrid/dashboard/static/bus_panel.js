// The panel of a bus: its voltage, its load, its supplier or devices, and what its agent knows.

import { AgentPanel } from "./agent_panel.js";
import { Answer } from "./answer.js";
import { BarTable } from "./bar_table.js";
import { LoadControls, NumberField, Switch } from "./controls.js";
import { Facts, html, write } from "./dom.js";
import { active, bandText, directed, hertz, onConductor, percent, perUnit, power, reactive, volts } from "./format.js";
import { kindName } from "./icons.js";
import { busAt, deviceAt } from "./reading.js";

const NO_REASONS = "It names no limit here, and no device that yields.";

export class BusPanel {
  #facts = new Facts();
  #phases = new BarTable();
  #reasons = new AgentReasons();

  constructor(grid, index, linkTo) {
    const bus = grid.buses[index];
    Object.assign(this, { index, bus, title: `Bus ${bus.id}` });
    this.devices = grid.devices.flatMap((device, n) => (device.bus === index ? [{ device, n, power: html("dd") }] : []));
    const rows = this.devices.map(({ device, power }) => {
      const kind = device.id === device.kind ? "" : ` ${kindName(device)}`;
      return html("div", {}, html("dt", {}, linkTo(device.id, "device"), kind), power);
    });
    const devices = rows.length ? [html("h3", {}, "Its devices"), html("dl", {}, ...rows)] : [];
    this.parts = [html("p", { class: "label" }, bus.label ?? ""), this.#phases.node];
    if (grid.recording) {
      this.parts.push(this.#facts.node, ...devices);
      return;
    }
    this.agent = new AgentPanel(linkTo, grid.has_voltages);
    this.load = new LoadControls(grid, index);
    // The fields come before all that varies in length, so that they keep their place and stay in view.
    this.parts.push(...this.load.parts, ...this.#supplierControls(), this.#reasons.node);
    if (grid.has_voltages) this.parts.push(this.#facts.node, ...devices, this.agent.node);
    else this.parts.push(this.agent.node, html("h3", {}, "In the plant"), this.#facts.node);
    this.parts.push(this.agent.message);
  }

  #supplierControls() {
    if (this.bus.schedule_kw === null) return [];
    const [answer, levels] = [new Answer(), ["supplier", this.bus.id]];
    this.max = new NumberField(answer, levels, { key: "max_kw", label: "Supply limit" });
    this.switch = new Switch(answer, levels);
    this.max.node.lastChild.before(this.switch.node);
    return [this.max.node, answer.node];
  }

  /** Returns an object whose keys are what can be wrong with the bus, and whose values say whether it is. */
  show(now) {
    const reading = busAt(now, this.index);
    const { dark, unread, outside, beyond, offline, alone } = reading;
    const frequency = ["Frequency", dark || unread ? null : hertz(now.moment.plant.frequencies_hz[this.index])];
    this.#facts.show(now.grid.has_voltages ? this.#voltageFacts(now, reading, frequency) : this.#supplierFacts(now, reading, frequency));
    for (const { n, power } of this.devices) {
      const device = deviceAt(now, n);
      write(power, device.unread ? "no reading" : device.online ? directed(device.p_kw) : "off");
    }
    this.#phases.show(reading.phases.each.map((phase) => this.#phaseRow(phase, reading)), { needle: true });
    this.load?.show(now);
    this.max?.show(reading.maxKw, now.timeS);
    this.switch?.show(reading.supplying, now.timeS);
    if (now.agent?.bus === this.index) {
      this.agent.show(now.agent, offline);
      this.#reasons.show(offline ? null : now.agent.status);
    }
    return {
      "no reading": unread,
      dark,
      [onConductor(`voltage too ${outside}`, reading.phases.worst)]: outside,
      "beyond its limits": beyond,
      "agent offline": offline,
      "agent cut off": alone,
    };
  }

  #phaseRow({ name, violating, voltagePu, loadKw }, { loadUnread }) {
    const { low_pu: lowPu, high_pu: highPu, voltage_kv: nominalKv } = this.bus;
    const share = (voltagePu - lowPu) / (highPu - lowPu);
    const voltage = perUnit(voltagePu, violating ? (share > 0.5 ? highPu : lowPu) : null);
    return { name, violating, share, texts: [voltage, volts((voltagePu * nominalKv) / Math.sqrt(3)), loadUnread ? "" : directed(-loadKw)] };
  }

  #voltageFacts({ moment }, { voltagePu, brokenPu, loadKw, loadKvar, dark, unread, loadUnread, phases }, frequency) {
    const nominalKv = this.bus.voltage_kv;
    const voltage = phases.each.length ? null : `${perUnit(voltagePu, brokenPu)}, ${volts(voltagePu * nominalKv)}`;
    const unbalance = phases.each.length ? moment.plant.ac.phases.unbalance_factors?.[this.index] : undefined;
    return [
      ["Voltage", unread ? "no reading" : dark ? "none" : voltage],
      ["Voltage unbalance", unbalance === undefined ? null : percent(unbalance, 2)],
      ["Band", `${bandText(this.bus)} of ${volts(nominalKv)}`],
      frequency,
      [dark ? "Load, not served" : "Load", loadUnread ? "no reading" : `${active(loadKw)}, ${reactive(loadKvar)}`],
    ];
  }

  #supplierFacts({ moment }, reading, frequency) {
    const { loadKw, dark, supplier, supplying, saturation, beyond, setpointKw, outputKw, minKw, maxKw } = reading;
    const ofSupplier = (text) => (supplying && !dark ? text : null);
    const limit = { min: ", at min", max: ", at max" }[saturation] ?? "";
    return [
      ["Load", power(loadKw)],
      ["Supplier", supplier && !supplying ? "switched off" : null],
      ["Set-point", ofSupplier(power(setpointKw) + limit)],
      ["Output, after droop", ofSupplier(power(outputKw) + (beyond ? `, ${beyond} its limit` : ""))],
      ["Limits", supplier ? `${power(minKw)} to ${power(maxKw)}` : null],
      ["Schedule", ofSupplier(power(this.bus.schedule_kw))],
      ["In the central optimum", ofSupplier(power(moment.optimum?.setpoints_kw[this.index]))],
      frequency,
      ["Its agent’s estimate, φ", this.agent ? null : percent(moment.estimates[this.index], 2)],
    ];
  }
}

/** An agent's reasons in its own words, under a law that gives any. */
class AgentReasons {
  #list = html("ul", { class: "account" });
  #listed = "";
  node = html("div", { hidden: "" }, html("h3", {}, "Its agent says"), this.#list);

  show(status) {
    const why = status?.online ? status.why : undefined;
    this.node.hidden = !why;
    const listed = JSON.stringify(why);
    if (!why || listed === this.#listed) return;
    this.#listed = listed;
    this.#list.replaceChildren(...(why.length ? why : [NO_REASONS]).map((text) => html("li", {}, text)));
  }
}

// The panel of a site's bus: its voltage, its load, its devices, and what its agent knows.

import { AgentPanel } from "../agent_panel.js";
import { Controls, NumberField, loadField } from "../controls.js";
import { Facts, html, write } from "../dom.js";
import { hertz, seconds } from "../format.js";
import { AgentAccount } from "./agent_account.js";
import { KINDS } from "./icons.js";
import { deviceAt, siteBusAt } from "./reading.js";
import { active, amperes, bandText, directed, perUnit, reactive, volts } from "./units.js";

export class SiteBusPanel {
  #facts = new Facts();

  constructor(grid, index, linkTo) {
    const bus = grid.buses[index];
    this.index = index;
    this.bus = bus;
    this.title = `Bus ${bus.id}`;
    this.devices = grid.devices.flatMap((device, n) => (device.bus === index ? [{ device, n, power: html("dd") }] : []));
    const rows = this.devices.map(({ device, power }) =>
      html("div", {}, html("dt", {}, linkTo(device.id, "device"), device.id === device.kind ? "" : ` ${KINDS[device.kind].name}`), power),
    );
    const devices = rows.length ? [html("h3", {}, "Its devices"), html("dl", {}, ...rows)] : [];
    this.account = new AgentAccount();
    this.parts = [html("p", { class: "label" }, bus.label), this.account.node, this.#facts.node];
    if (grid.recording) {
      this.parts.push(...devices);
      return;
    }
    const controls = new Controls();
    const sendKvar = (kvar) => controls.send(["load", bus.id], { load_kvar: kvar });
    this.load = loadField(grid, bus, controls);
    this.reactiveLoad = new NumberField("Load", "Set the reactive load", sendKvar, { unit: "kvar" });
    this.agent = new AgentPanel(linkTo, { own: ownFacts, neighbour: neighbourFacts });
    this.parts.push(this.load.node, this.reactiveLoad.node, controls.answer, ...devices, this.agent.node, this.agent.message);
  }

  /** Returns what is wrong with the bus. */
  show(now) {
    const { voltagePu, brokenPu, outside, loadKw, loadKvar, dark, offline, alone, unread, loadUnread } = siteBusAt(now, this.index);
    const nominalKv = this.bus.voltage_kv;
    this.#facts.show([
      ["Voltage", unread ? "no reading" : dark ? "none" : `${perUnit(voltagePu, brokenPu)}, ${volts(voltagePu * nominalKv)}`],
      ["Band", `${bandText(this.bus)} of ${volts(nominalKv)}`],
      ["Frequency", dark || unread ? null : hertz(now.moment.plant.frequencies_hz[this.index])],
      [dark ? "Load, not served" : "Load", loadUnread ? "no reading" : `${active(loadKw)}, ${reactive(loadKvar)}`],
    ]);
    for (const { n, power } of this.devices) {
      const reading = deviceAt(now, n);
      write(power, reading.unread ? "no reading" : reading.online ? directed(reading.p_kw) : "off");
    }
    this.load?.show(loadKw);
    this.reactiveLoad?.show(Number(loadKvar.toFixed(3)));
    if (now.agent?.bus === this.index) {
      this.agent.show(now.agent, offline);
      this.account.show(offline ? null : now.agent.status);
    }
    const faults = [unread && "no reading", dark && "dark", outside && `voltage too ${outside}`, offline && "agent offline", alone && "agent cut off"];
    return faults.filter(Boolean).join(", ");
  }
}

/** What an agent asks of a device, in words. */
export function askedText({ p_kw: pKw = null, q_kvar: qKvar = null }) {
  return [pKw !== null && active(pKw, 4), qKvar !== null && reactive(qKvar)].filter(Boolean).join(", ") || "nothing";
}

function ownFacts({ ac, loop, device_stuck: stuck }) {
  const devices = Object.entries(ac?.devices ?? {}).filter(([, reading]) => reading.kind !== "grid");
  return [
    ["Holds still for", loop ? `a loop through ${loop}` : null],
    ["Its devices", stuck ? "take no set-point" : null],
    ["Metered voltage", ac?.voltage_pu ? perUnit(ac.voltage_pu) : "none"],
    ...devices.map(([id, reading]) => [`Asked of ${id}`, askedText(reading.asked)]),
  ];
}

function neighbourFacts({ flow_kw: flowKw, age_s: ageS, last_heard: link }, { ac }, name) {
  const currentA = new Map(Object.entries(ac?.currents_a ?? {})).get(name);
  const flow = flowKw === null ? null : `${active(Math.abs(flowKw))} ${flowKw < 0 ? "in" : "out"}`;
  return [
    ["Metered flow", flow && currentA !== undefined ? `${flow}, ${amperes(currentA)}` : flow],
    ["Heard", link ? `${seconds(ageS)} before the report` : "never"],
  ];
}

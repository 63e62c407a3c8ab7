// The panel of a device: what it wishes, what it is set to, and what it really does.

import { Facts, html } from "../dom.js";
import { percent } from "../format.js";
import { askedText } from "./bus_panel.js";
import { DeviceControls } from "./device_controls.js";
import { KINDS } from "./icons.js";
import { deviceAt } from "./reading.js";
import { active, apparent, energy, isNothing, reactive } from "./units.js";

const WISHES = { pv: "The sun allows", load: "It wishes" };

export class DevicePanel {
  #facts = new Facts();

  constructor(grid, index, linkTo) {
    const device = grid.devices[index];
    this.index = index;
    this.device = device;
    this.title = `Device ${device.id}`;
    const bus = linkTo(grid.buses[device.bus].id);
    const where = html("p", { class: "muted" }, `${KINDS[device.kind].title} at `, bus, ". Positive power feeds in.");
    this.parts = [html("p", { class: "label" }, device.label), where, this.#facts.node];
    if (grid.recording) return;
    this.controls = new DeviceControls(device);
    this.parts.push(...this.controls.parts);
  }

  /** Returns what is wrong with the device. */
  show(now) {
    const reading = deviceAt(now, this.index);
    if (reading.unread) {
      this.#facts.show([["Output", "no reading"]]);
      return "no reading";
    }
    this.#facts.show(this.device.kind === "grid" ? mainsFacts(reading) : deviceFacts(this.device, reading));
    this.controls?.show(reading, now.moment.plant.ac.voltages_pu[this.device.bus]);
    const { online, dark, beyondLimit, stuck } = reading;
    return [!online && "off", dark && "dark", beyondLimit && "beyond its limit", stuck && "stuck"].filter(Boolean).join(", ");
  }
}

const both = (kw, kvar) => `${active(kw, 4)}, ${reactive(kvar)}`;

function mainsFacts({ running, p_kw: pKw, q_kvar: qKvar, importLimitKw, exportLimitKw }) {
  const exchange = isNothing(pKw) ? "" : pKw > 0 ? " (import)" : " (export)";
  const limit = (kw) => (kw === null ? "none" : active(kw, 4));
  return [
    ["Output", running ? both(pKw, qKvar) + exchange : "none"],
    ["Import limit", limit(importLimitKw)],
    ["Export limit", limit(exportLimitKw)],
  ];
}

function deviceFacts({ kind, size_kva: sizeKva, capacity_kwh: capacityKwh, can_form: canForm }, reading) {
  const { running, withheldKw, soc, deferred_kwh: deferredKwh } = reading;
  const ifRunning = (text) => (running ? text : null);
  return [
    ["Output", running ? both(reading.p_kw, reading.q_kvar) : "none"],
    ["Set-point", ifRunning(both(reading.setpoint_kw, reading.setpoint_kvar))],
    ["Its agent asks for", ifRunning(askedText(reading.asked))],
    [WISHES[kind] ?? "Unasked, it would give", active(reading.wish_kw, 4)],
    [kind === "pv" ? "Curtailed by" : "Dimmed by", withheldKw ? active(withheldKw) : null],
    ["To catch up on", deferredKwh ? energy(deferredKwh) : null],
    ["Charge", kind === "battery" && soc !== null ? `${percent(soc)} of ${energy(capacityKwh, 4)}` : null],
    ["Range now", kind === "pv" ? null : `${active(reading.min_kw)} to ${active(reading.max_kw)}`],
    ["Rating", kind === "load" ? null : apparent(sizeKva, 4)],
    ["Forming", canForm ? (reading.forming ? "holds its island" : "stands by") : null],
  ];
}

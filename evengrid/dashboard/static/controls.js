// Inputs that send commands, and the place where the plant's answer appears.

import { command } from "./api.js";
import { html, set, write } from "./dom.js";
import { capitalised } from "./format.js";

/**
 * The field of each quantity that a command may set on a device, in the panel's order. `present` gives the value
 * in force, or null where a reading does not tell it: the field is then empty, not wrong.
 */
const QUANTITIES = {
  voltage_pu: { label: "Voltage", unit: "pu", present: (reading, busPu) => (reading.running ? busPu : null) },
  max_import_kw: { label: "Import limit", present: (reading) => reading.import_limit_kw },
  max_export_kw: { label: "Export limit", present: (reading) => reading.export_limit_kw },
  available_kw: { label: "Sun", present: (reading) => reading.wish_kw },
  schedule_kw: { label: "Schedule", present: (reading) => reading.wish_kw },
  soc: { label: "Charge", unit: "%", per: 100, present: (reading) => reading.soc },
  min_kw: { label: "Least", present: (reading) => (reading.soc >= 1 ? null : reading.min_kw) },
  max_kw: { label: "Most", present: (reading) => (reading.soc === 0 ? null : reading.max_kw) },
  demand_kw: { label: "Demand", present: (reading) => (reading.deferred_kwh ? null : -reading.wish_kw) },
  // A floor above the demand does not show in the range.
  floor_kw: { label: "Floor", present: (each) => (each.deferred_kwh || each.max_kw === each.wish_kw ? null : -each.max_kw) },
  deferred_kwh: { label: "Backlog", unit: "kWh", present: (reading) => reading.deferred_kwh },
};
/** The page offers no field for these quantities. */
const WITHOUT_FIELD = ["schedule_kvar"];
const UNITS = { kw: "kW", kwh: "kWh", kva: "kVA", a: "A" };

export class Controls {
  answer = html("p", { class: "answer", role: "status" });

  async send(levels, fields) {
    set(this.answer, { "data-tone": "calm" });
    write(this.answer, "Sending…");
    const { accepted, reason } = await command(levels, fields);
    set(this.answer, { "data-tone": accepted ? "good" : "bad" });
    write(this.answer, `${accepted ? "Done" : "Not done"}: ${reason.replaceAll(" -> ", " → ")}`);
  }
}

/** A number that follows the plant until someone is about to change it. */
export class NumberField {
  #edited = false;
  #entered = false;
  #present = 0;

  /** With `step`, the field has buttons that step the value at once. */
  constructor(label, action, onSend, { unit = "kW", step = null } = {}) {
    this.input = html("input", {
      type: "number",
      step: "any",
      required: "",
      oninput: () => (this.#edited = true),
      onfocus: () => (this.#entered = true),
      onblur: () => (this.#entered = false),
    });
    const send = async (value) => {
      await onSend(value);
      this.#edited = this.#entered = false;
    };
    const submit = (event) => {
      event.preventDefault();
      send(this.input.valueAsNumber);
    };
    const stepper = (sign, word) => {
      const onclick = () => send(Number((this.#present + sign * step).toPrecision(10)));
      const attributes = { type: "button", class: "command", "aria-label": `${word} by ${step} ${unit}`, onclick };
      return html("button", attributes, `${sign > 0 ? "+" : "−"}${step}`);
    };
    this.node = html(
      "form",
      { onsubmit: submit },
      html("label", {}, html("span", {}, `${label}, ${unit}`), this.input),
      html("button", { class: step ? "primary command" : "command", "aria-label": action }, "Set"),
      ...(step ? [html("div", { class: "joined" }, stepper(-1, "Lower"), stepper(1, "Raise"))] : []),
    );
  }

  /** Shows the value in force. Null, for a value that the plant does not tell, leaves the field empty. */
  show(value) {
    this.#present = value;
    const text = value === null ? "" : String(Number(value.toPrecision(7)));
    if (!this.#edited && !this.#entered && this.input.value !== text) this.input.value = text;
  }
}

export function loadField(grid, bus, controls) {
  const typicalKw = Math.abs(bus.load_kw) || grid.buses.reduce((most, each) => Math.max(most, each.load_kw), 0) / 2;
  const send = (kw) => controls.send(["load", bus.id], { load_kw: kw });
  return new NumberField("Load", "Set the load", send, { step: roundStep(typicalKw / 5 || 1) });
}

/** The button that opens or closes the line between two buses. */
export class Breaker {
  #closed = true;

  constructor(ends) {
    const controls = new Controls();
    const onclick = () => controls.send(["line", ...ends], { closed: !this.#closed });
    this.button = html("button", { class: "primary command", onclick });
    this.parts = [this.button, controls.answer];
  }

  show(closed) {
    this.#closed = closed;
    write(this.button, closed ? "Open the line" : "Close the line");
  }
}

/** The buttons of a device, and a field for each quantity that the server lists for it. */
export class DeviceControls {
  #online = true;

  constructor({ id, role, quantities }) {
    const controls = new Controls();
    const send = (fields) => controls.send(["device", id], fields);
    const button = (onclick, ...words) => html("button", { type: "button", class: "command", onclick }, ...words);
    this.words = role === "grid" ? { off: "Cut the mains", on: "Restore the mains" } : { off: "Switch off", on: "Switch on" };
    const ordered = [...new Set([...Object.keys(QUANTITIES), ...quantities])];
    this.fields = ordered.filter((key) => quantities.includes(key) && !WITHOUT_FIELD.includes(key)).map((key) => {
      const { label, unit = "kW", per = 1, present } = QUANTITIES[key] ?? plainQuantity(key);
      const field = new NumberField(label, `Set the ${label.toLowerCase()}`, (value) => send({ [key]: value / per }), { unit });
      return { field, per, present };
    });
    this.switch = button(() => send({ online: !this.#online }));
    const canUnschedule = role === "battery" && quantities.includes("schedule_kw");
    const unschedule = canUnschedule ? [button(() => send({ scheduled: false }), "End the schedule")] : [];
    const clear = quantities.includes("deferred_kwh") ? [button(() => send({ deferred_kwh: 0 }), "Clear the backlog")] : [];
    const buttons = html("div", { class: "actions" }, this.switch, ...unschedule, ...clear);
    this.parts = [buttons, controls.answer, ...this.fields.map(({ field }) => field.node)];
  }

  show(reading, busPu) {
    this.#online = reading.online;
    write(this.switch, reading.online ? this.words.off : this.words.on);
    for (const { field, per, present } of this.fields) {
      const value = present(reading, busPu);
      field.show(value === null ? null : Number((per * value).toFixed(per > 1 ? 1 : 3)));
    }
  }
}

/** Describes the field of a quantity that `QUANTITIES` lacks, from its key, which ends in its unit. */
function plainQuantity(key) {
  const words = key.split("_");
  const unit = words.length > 1 ? words.pop() : "";
  return { label: capitalised(words.join(" ")), unit: UNITS[unit] ?? unit, present: () => null };
}

/** The largest of 1, 2 and 5 times a power of ten that is at most `most`. */
function roundStep(most) {
  const decade = 10 ** Math.floor(Math.log10(most));
  return Number((([5, 2].find((factor) => factor * decade <= most) ?? 1) * decade).toPrecision(1));
}

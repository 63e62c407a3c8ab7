// The fields and buttons that send commands.

import { Answer } from "./answer.js";
import { html, write } from "./dom.js";
import { PHASES } from "./format.js";

/**
 * The value in force of each quantity that a command may set on a device. It is null where a reading does not
 * tell it: the field is then empty, not wrong.
 */
const PRESENT = {
  voltage_pu: (reading, busPu) => (reading.running ? busPu : null),
  max_import_kw: (reading) => reading.import_limit_kw,
  max_export_kw: (reading) => reading.export_limit_kw,
  available_kw: (reading) => reading.wish_kw,
  schedule_kw: (reading) => reading.wish_kw,
  soc: (reading) => reading.soc,
  min_kw: (reading) => (reading.soc >= 1 ? null : reading.min_kw),
  max_kw: (reading) => (reading.soc === 0 ? null : reading.max_kw),
  demand_kw: (reading) => reading.demandKw,
  // A floor above the demand does not show in the range.
  floor_kw: (reading) => (-reading.max_kw < reading.demandKw ? -reading.max_kw : null),
  deferred_kwh: (reading) => reading.deferred_kwh,
};
/** These change by themselves, which does not outdate the answer to a command. */
const DRIFTING = ["soc", "deferred_kwh", "stay_h"];

/** Reads a number with a decimal point or a decimal comma. Throws a RangeError that says what is wrong with any other text. */
export function numberIn(typed) {
  const text = typed.trim().replace("−", "-");
  if (/^[+-]?[1-9]\d{0,2},\d{3}$/.test(text)) {
    throw new RangeError(`${text} can be read in two ways; write ${text.replace(",", "")} or ${text.replace(",", ".")}`);
  }
  const number = /^[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?$/i.test(text) ? Number(text.replace(",", ".")) : NaN;
  if (!Number.isFinite(number)) throw new RangeError("write a number such as 22.5, without a unit or a separator of thousands");
  return number;
}

/** A number that follows the plant. What is typed and not yet sent is marked, with the value in force beside it. */
export class NumberField {
  #isDraft = false;
  #present = null;
  #inForce = html("small", { class: "in-force" });

  /**
   * Sends its value as `key` to the command `levels`. With a `step`, it has buttons that step the value at once.
   * `read` turns what is typed into a number.
   */
  constructor(answer, levels, { key, label, unit = "kW", scale = 1, step = null, action = `Set the ${label.toLowerCase()}`, read = numberIn }) {
    Object.assign(this, { answer, unit, drifts: DRIFTING.includes(key) });
    // Not of the type "number", which drops a decimal comma and so makes 225 of 22,5.
    this.input = html("input", { type: "text", autocomplete: "off", spellcheck: "false", oninput: () => this.#mark(true) });
    const send = (value) => {
      this.#isDraft = false;
      answer.send(levels, { [key]: value / scale }, this, value);
    };
    const onsubmit = (event) => {
      event.preventDefault();
      try {
        send(read(this.input.value));
      } catch (error) {
        answer.refuse(error.message);
      }
    };
    const stepper = (sign, word) => {
      const onclick = () => send(Number(((answer.underWay(this) ?? this.#present) + sign * step).toPrecision(10)));
      const attributes = { type: "button", class: "command", "aria-label": `${word} by ${step} ${unit}`, onclick };
      return html("button", attributes, `${sign > 0 ? "+" : "−"}${step}`);
    };
    this.node = html(
      "form",
      { onsubmit },
      html("label", {}, html("span", {}, unit ? `${label}, ${unit}` : label), this.input),
      html("button", { class: step ? "primary command" : "command", "aria-label": action }, "Set"),
      ...(step ? [html("div", { class: "joined" }, stepper(-1, "Lower"), stepper(1, "Raise"))] : []),
      this.#inForce,
    );
  }

  /** Shows the value in force at the plant's time `timeS`. Null, for one that the plant does not tell, leaves the field empty. */
  show(inForce, timeS) {
    const value = inForce === null ? null : Number(inForce.toPrecision(7));
    const { input } = this;
    // A draft that was left behind gives way to a new value. Focus on its own button is no leaving.
    const isOutdated = value !== this.#present && !this.node.contains(document.activeElement);
    this.#present = value;
    if (!this.drifts) this.answer.follow(this, value, timeS);
    this.#mark(this.#isDraft && !isOutdated);
    const text = String((this.drifts ? null : this.answer.underWay(this)) ?? value ?? "");
    if (this.#isDraft || input.value === text) return;
    const wasSelected = document.activeElement === input && input.selectionEnd - input.selectionStart === input.value.length;
    input.value = text;
    if (wasSelected) input.select();
  }

  #mark(isDraft) {
    this.#isDraft = isDraft;
    this.node.classList.toggle("draft", isDraft);
    write(this.#inForce, isDraft ? `Not sent yet.${this.#present === null ? "" : ` In force: ${this.#present} ${this.unit}`}` : "");
  }
}

/** The fields of a bus's load. On an unbalanced site, each phase has its own, on top of the balanced one. */
export class LoadControls {
  constructor(grid, index) {
    const [answer, bus] = [new Answer(), grid.buses[index]];
    const typicalKw = Math.abs(bus.load_kw) || grid.buses.reduce((most, each) => Math.max(most, each.load_kw), 0) / 2;
    Object.assign(this, { index, bus });
    this.fields = grid.load_fields.map(({ key, label, unit }) => {
      const phase = PHASES.findIndex((name) => label.endsWith(name));
      const action = `Set the ${unit === "kW" ? "" : "reactive "}load${phase < 0 ? "" : ` on ${PHASES[phase]}`}`;
      const step = key === "load_kw" ? roundStep(typicalKw / 5 || 1) : null;
      const words = grid.is_unbalanced && phase < 0 ? "Balanced" : label;
      return { phase, unit, field: new NumberField(answer, ["load", bus.id], { key, label: words, unit, step, action }) };
    });
    const nodesIn = (unit) => this.fields.filter((each) => each.unit === unit).map(({ field }) => field.node);
    const reactive = grid.is_unbalanced ? [html("details", {}, html("summary", {}, "Reactive loads"), ...nodesIn("kvar"))] : nodesIn("kvar");
    this.parts = [...nodesIn("kW"), ...reactive, answer.node];
  }

  show({ moment: { plant }, summary, timeS }) {
    for (const { phase, unit, field } of this.fields) {
      const key = unit === "kW" ? "loads_kw" : "loads_kvar";
      const balanced = summary.ac?.[`balanced_${key}`]?.[this.bus.id] ?? (plant[key] ?? plant.ac[key])[this.index];
      const value = phase < 0 ? balanced : plant.ac.phases?.[key][this.index][phase] - balanced / PHASES.length;
      field.show(Number.isNaN(value) ? null : Number(value.toFixed(unit === "kW" ? 4 : 3)) + 0, timeS);
    }
  }
}

/** A button that sets `key` of the command `levels` to the opposite of its state. `on` and `off` say what a click does. */
export class Switch {
  #isOn = true;

  constructor(answer, levels, { key = "online", on = "Switch on", off = "Switch off", look = "command" } = {}) {
    Object.assign(this, { answer, on, off });
    // The second click of a double click would switch back, if the first has already shown.
    const onclick = ({ detail }) => detail < 2 && answer.send(levels, { [key]: !this.#isOn }, this, !this.#isOn);
    this.node = html("button", { type: "button", class: look, onclick });
  }

  show(isOn, timeS) {
    this.#isOn = isOn;
    write(this.node, isOn ? this.off : this.on);
    this.answer.follow(this, isOn, timeS);
  }
}

/** The buttons of a device, and the fields that the server lists for it. */
export class DeviceControls {
  constructor({ id, role, fields }) {
    const [answer, levels] = [new Answer(), ["device", id]];
    const has = (key) => fields.some((field) => field.key === key);
    const button = (words, values) => html("button", { type: "button", class: "command", onclick: () => answer.send(levels, values) }, words);
    this.fields = fields.map((described) => ({ ...described, field: new NumberField(answer, levels, described) }));
    this.switch = new Switch(answer, levels, role === "grid" ? { off: "Cut the mains", on: "Restore the mains" } : {});
    const buttons = [
      this.switch.node,
      role === "battery" && has("schedule_kw") && button("End the schedule", { scheduled: false }),
      has("deferred_kwh") && button("Clear the backlog", { deferred_kwh: 0 }),
    ];
    this.parts = [html("div", { class: "actions" }, ...buttons.filter(Boolean)), ...this.fields.map(({ field }) => field.node), answer.node];
  }

  show(reading, busPu, timeS) {
    this.switch.show(reading.online, timeS);
    for (const { field, key, scale } of this.fields) {
      const value = PRESENT[key]?.(reading, busPu) ?? null;
      field.show(value === null ? null : Number((scale * value).toFixed(scale > 1 ? 1 : 3)), timeS);
    }
  }
}

/** The largest of 1, 2 and 5 times a power of ten that is at most `most`. */
function roundStep(most) {
  const decade = 10 ** Math.floor(Math.log10(most));
  return Number((([5, 2].find((factor) => factor * decade <= most) ?? 1) * decade).toPrecision(1));
}

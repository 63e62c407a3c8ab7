// Inputs that send commands, and the place where the plant's answer appears.

import { command } from "./api.js";
import { html, set, write } from "./dom.js";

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

  /** With `step`, it has buttons that step the value at once. */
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

  /** Null leaves it empty, where the plant does not tell the value. */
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

/** The largest of 1, 2 and 5 times a power of ten that is at most `most`. */
function roundStep(most) {
  const decade = 10 ** Math.floor(Math.log10(most));
  return Number((([5, 2].find((factor) => factor * decade <= most) ?? 1) * decade).toPrecision(1));
}

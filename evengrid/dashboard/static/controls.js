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

/** A power in kW that follows the plant until someone is about to change it. */
export class PowerField {
  #edited = false;
  #entered = false;
  #presentKw = 0;

  /** With `stepKw`, it has buttons that step the value at once. */
  constructor(label, action, onSend, stepKw = null) {
    this.input = html("input", {
      type: "number",
      step: "any",
      required: "",
      oninput: () => (this.#edited = true),
      onfocus: () => (this.#entered = true),
      onblur: () => (this.#entered = false),
    });
    const send = async (kw) => {
      await onSend(kw);
      this.#edited = this.#entered = false;
    };
    const submit = (event) => {
      event.preventDefault();
      send(this.input.valueAsNumber);
    };
    const stepper = (sign, word) => {
      const onclick = () => send(Number((this.#presentKw + sign * stepKw).toPrecision(10)));
      const attributes = { type: "button", class: "command", "aria-label": `${word} by ${stepKw} kW`, onclick };
      return html("button", attributes, `${sign > 0 ? "+" : "−"}${stepKw}`);
    };
    this.node = html(
      "form",
      { onsubmit: submit },
      html("label", {}, html("span", {}, `${label}, kW`), this.input),
      html("button", { class: stepKw ? "primary command" : "command", "aria-label": action }, "Set"),
      ...(stepKw ? [html("div", { class: "joined" }, stepper(-1, "Lower"), stepper(1, "Raise"))] : []),
    );
  }

  show(kw) {
    this.#presentKw = kw;
    const text = String(Number(kw.toPrecision(7)));
    if (!this.#edited && !this.#entered && this.input.value !== text) this.input.value = text;
  }
}

/** The largest of 1, 2 and 5 times a power of ten that is at most `most`. */
export function roundStep(most) {
  const decade = 10 ** Math.floor(Math.log10(most));
  return Number((([5, 2].find((factor) => factor * decade <= most) ?? 1) * decade).toPrecision(1));
}

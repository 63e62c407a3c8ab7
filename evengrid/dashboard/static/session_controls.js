// A charger's commands: plug a car in, change its session, or unplug it.

import { Answer } from "./answer.js";
import { hoursUntil } from "./clock.js";
import { NumberField, Switch, numberIn } from "./controls.js";
import { html, write } from "./dom.js";

/** The value in force of each key of a session. */
const PRESENT = {
  kwh: ({ wanted_kwh: wantedKwh }) => wantedKwh,
  stay_h: ({ leaves_in_s: leavesInS }) => leavesInS / 3600,
  car_phases: (session, { phases }) => phases?.length ?? null,
  car_kw: ({ most_kw: mostKw }) => mostKw,
};

export class SessionControls {
  #timeS = 0;

  constructor({ id, fields, car_defaults: defaults }) {
    const [answer, levels] = [new Answer(), ["device", id]];
    const readerOf = (key) => (key === "stay_h" ? (typed) => this.#hoursIn(typed) : numberIn);
    this.answer = answer;
    this.switch = new Switch(answer, levels);
    // A car that is there has each value changed by itself. A new one has all of them sent together.
    this.fields = fields.map((each) => ({ key: each.key, field: new NumberField(answer, levels, { ...each, read: readerOf(each.key) }) }));
    this.present = html("div", {}, ...this.fields.map(({ field }) => field.node));
    const inputs = fields.map(({ key }) => html("input", { type: "text", autocomplete: "off", name: key, placeholder: defaults[key] }));
    const onsubmit = (event) => {
      event.preventDefault();
      try {
        const typed = inputs.filter(({ value }) => value.trim()).map(({ name, value }) => [name, readerOf(name)(value)]);
        answer.send(levels, { plugged: true, ...Object.fromEntries(typed) }, this, true);
      } catch (error) {
        answer.refuse(error.message);
      }
    };
    const rows = fields.map(({ label, unit }, n) => html("label", {}, html("span", {}, unit ? `${label}, ${unit}` : label), inputs[n]));
    this.newCar = html("form", { class: "new-car", onsubmit }, ...rows, html("button", { class: "primary command" }, "Plug a car in"));
    this.unplug = html("button", { class: "command", onclick: () => answer.send(levels, { plugged: false }, this, false) }, "Unplug the car");
    this.hint = html("p", { class: "muted when-commanded" });
    this.parts = [html("div", { class: "actions" }, this.switch.node, this.unplug), this.newCar, this.present, this.hint, answer.node];
  }

  /** Reads hours, or a time of day such as 06:30. */
  #hoursIn(typed) {
    const [, hour, minute] = typed.trim().match(/^([01]?\d|2[0-3]):([0-5]\d)$/) ?? [];
    const hours = hour === undefined ? numberIn(typed) : hoursUntil(this.#timeS, 3600 * hour + 60 * minute);
    if (hours === null) throw new RangeError("this site has no clock, so write the hours until the car leaves");
    return hours;
  }

  show(reading, busPu, timeS) {
    const session = reading.charging?.session;
    const isPlugged = Boolean(session?.plugged);
    this.#timeS = timeS;
    this.switch.show(reading.online, timeS);
    this.answer.follow(this, isPlugged, timeS);
    this.newCar.hidden = isPlugged;
    this.present.hidden = this.unplug.hidden = !isPlugged;
    write(this.hint, hoursUntil(timeS, 0) === null ? "" : "“Leaves in” also takes a time, such as 06:30.");
    for (const { key, field } of this.fields) {
      const value = isPlugged ? PRESENT[key](session, reading) : null;
      field.show(value === null ? null : Number(value.toFixed(2)), timeS);
    }
  }
}

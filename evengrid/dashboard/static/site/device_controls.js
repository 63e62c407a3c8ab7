// What an operator can change of a device.

import { Controls, NumberField } from "../controls.js";
import { html, write } from "../dom.js";

// `present` is null where a reading does not tell the value: the field is then empty, not wrong.
const SCHEDULE = { key: "schedule_kw", label: "Schedule", present: (reading) => reading.wish_kw };
const RANGE = [
  { key: "min_kw", label: "Least", present: (reading) => (reading.soc >= 1 ? null : reading.min_kw) },
  { key: "max_kw", label: "Most", present: (reading) => (reading.soc === 0 ? null : reading.max_kw) },
];
const SETTINGS = {
  grid: [
    { key: "voltage_pu", label: "Voltage", unit: "pu", present: (reading, busPu) => (reading.running ? busPu : null) },
    { key: "max_import_kw", label: "Import limit", present: (reading) => reading.importLimitKw },
    { key: "max_export_kw", label: "Export limit", present: (reading) => reading.exportLimitKw },
  ],
  pv: [{ key: "available_kw", label: "Sun", present: (reading) => reading.wish_kw }],
  battery: [SCHEDULE, { key: "soc", label: "Charge", unit: "%", per: 100, present: (reading) => reading.soc }, ...RANGE],
  generator: [SCHEDULE, ...RANGE],
  load: [
    { key: "demand_kw", label: "Demand", present: (reading) => (reading.deferred_kwh ? null : -reading.wish_kw) },
    { key: "floor_kw", label: "Floor", present: floorKw },
  ],
};

/** A floor above the demand does not show in the range. */
function floorKw({ max_kw: maxKw, wish_kw: wishKw, deferred_kwh: deferredKwh }) {
  return deferredKwh || maxKw === wishKw ? null : -maxKw;
}

export class DeviceControls {
  #online = true;

  constructor({ id, kind }) {
    const controls = new Controls();
    const send = (fields) => controls.send(["device", id], fields);
    const button = (onclick, ...words) => html("button", { type: "button", class: "command", onclick }, ...words);
    this.words = kind === "grid" ? { off: "Cut the mains", on: "Restore the mains" } : { off: "Switch off", on: "Switch on" };
    this.fields = SETTINGS[kind].map(({ key, label, unit = "kW", per = 1, present }) => {
      const field = new NumberField(label, `Set the ${label.toLowerCase()}`, (value) => send({ [key]: value / per }), { unit });
      return { field, per, present };
    });
    this.switch = button(() => send({ online: !this.#online }));
    const unschedule = kind === "battery" ? [button(() => send({ scheduled: false }), "End the schedule")] : [];
    const buttons = html("div", { class: "actions" }, this.switch, ...unschedule);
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

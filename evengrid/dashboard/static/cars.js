// The list of chargers, each with its car's progress towards its departure.

import { spanText } from "./clock.js";
import { byId, html, set, write } from "./dom.js";
import { active, amperes, askedText, energy, fixed } from "./format.js";
import { deviceAt, hasChargers } from "./reading.js";

/** Up to this many chargers are listed in one column. */
const COLUMN_ROWS = 10;

export const hasManyChargers = (grid) => grid.devices.filter((device) => device.car_defaults).length > COLUMN_ROWS;

export class CarList {
  constructor(grid, onSelect) {
    this.rows = grid.devices.flatMap((device, index) => (device.car_defaults ? [new CarRow(device, index, onSelect)] : []));
    byId("cars").hidden = !hasChargers(grid);
    byId("cars").classList.toggle("wide", hasManyChargers(grid));
    byId("cars").append(...this.rows.map(({ node }) => node));
  }

  show(now, selection) {
    for (const row of this.rows) row.show(deviceAt(now, row.index), selection?.kind === "device" && selection.index === row.index);
  }
}

class CarRow {
  constructor({ id, label }, index, onSelect) {
    Object.assign(this, { index, stage: html("span", { class: "stage" }), energy: html("span", { class: "energy" }), departure: html("span") });
    this.meter = html("span", { class: "meter", role: "meter", "aria-label": "Energy delivered", "aria-valuemax": 1 });
    const parts = [[html("b", {}, id), this.stage], [this.energy, this.meter, this.departure]].map((row) => html("span", { class: "row" }, ...row));
    this.button = html("button", { title: [id, label].filter(Boolean).join("\n"), onclick: () => onSelect({ kind: "device", index }) }, ...parts);
    this.node = html("li", {}, this.button);
  }

  show(reading, selected) {
    const { car, unread } = reading;
    const session = (!unread && reading.charging?.session) || null;
    const shareOf = (kwh) => (session?.wanted_kwh ? Math.min(kwh / session.wanted_kwh, 1) : 0).toFixed(3);
    const isFaulty = unread || (session?.plugged && car.stage !== "full" && !reading.running);
    set(this.button, { "data-stage": car?.stage ?? "free", "data-tone": isFaulty || car?.short_kwh ? "bad" : "calm", "aria-pressed": selected });
    write(this.stage, stageText(reading));
    write(this.energy, session ? `${fixed(session.delivered_kwh, 0)}/${fixed(session.wanted_kwh, 0)} kWh` : "");
    write(this.departure, session?.plugged ? `${session.is_assumed ? "≈" : ""}${session.departure || `${fixed(session.leaves_in_s / 3600, 1)} h`}` : "");
    const share = shareOf(session?.delivered_kwh);
    set(this.meter, { "aria-valuenow": share, style: `--share: ${share}; --short: ${shareOf(car?.short_kwh)}` });
  }
}

function stageText({ car, unread, online, dark, p_kw: pKw, onPhases }) {
  if (unread || !car) return "no reading";
  if (!online || dark) return online ? "dark" : "off";
  if (car.short_kwh) return `${car.stage === "left" ? "left " : ""}${energy(car.short_kwh, 2)} short`;
  return car.stage === "charging" ? `${active(-pKw, 2)}${onPhases ? ` on ${onPhases}` : ""}` : car.stage;
}

/** The rows of a charger's panel. */
export function sessionFacts(reading) {
  const { charging: { session, offered_a: offeredA, rating }, car, running } = reading;
  const ifPresent = (text) => (session?.plugged ? text(session) : null);
  const leaving = ({ departure, leaves_in_s: leavesInS, is_assumed: isAssumed }) =>
    [departure && `at ${departure}`, `in ${spanText(60 * Math.round(leavesInS / 60)) || "0 s"}`, isAssumed && "assumed"].filter(Boolean).join(", ");
  return [
    ["Car", car.stage === "free" ? "none" : car.stage],
    ["Delivered", session && `${fixed(session.delivered_kwh, 1)} of ${energy(session.wanted_kwh, 4)}`],
    ["Leaves", ifPresent(leaving)],
    [session?.plugged ? "Will be short by" : "Left short by", car.short_kwh ? energy(car.short_kwh) : null],
    ["Draws", ifPresent(({ most_kw: mostKw }) => `${active(-reading.p_kw)} of ${active(mostKw)}`)],
    ["Paused", ifPresent(({ pauses }) => `${pauses} of at most ${rating.max_pauses} times`)],
    ["Offered", running ? `${amperes(offeredA)}; off, or ${rating.min_a} to ${rating.max_a} A` : null],
    ["Its agent asks for", running ? askedText(reading.asked) : null],
    ["Missed by its cars", reading.missed_kwh ? energy(reading.missed_kwh) : null],
  ];
}

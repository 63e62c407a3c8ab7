// One device of the diagram: its feeder off the busbar, its icon, its power, and what holds it back.

import { classes, set, svg, write } from "./dom.js";
import { active, directed, energy, isNothing, percent, reactive } from "./format.js";
import { iconOf, kindName, showCharge } from "./icons.js";
import { namesOf, widthOf } from "./names.js";
import { deviceAt } from "./reading.js";

const LETTER_PX = 6.2;
const NAME_FONT = "600 11px";
const NAME_ROW_PX = 22;
const LINE_PX = 12;
const BESIDE_PX = 20;
/** Nearer than this to the diagram's edge, a selected device has no room for its name. */
const LEAST_EDGE_PX = 26;
/** Text that is beside the last or the first column has only the diagram's margin. */
const MARGIN_PX = { before: 84, after: 120 };
/** The columns between a device and the next busbar that may cross its row. */
const CLEAR_COLUMNS = 1.2;
/** A name with no device beside it stops short of the lines that may pass on either side. */
const ALONE_COLUMNS = 1.8;

export class DeviceSymbol {
  constructor(grid, index) {
    this.index = index;
    this.device = grid.devices[index];
    this.names = namesOf(grid.devices);
    this.place = this.device.place;
    this.busAlong = grid.buses[this.device.bus].place[0];
    const [along, across] = this.place;
    const isBeside = (other) => other !== this.device && other.place[0] === along && Math.abs(other.place[1] - across) < 2;
    /** The columns that its name may take below it, in an upright view. */
    this.nameColumns = grid.devices.some(isBeside) ? 1 : ALONE_COLUMNS;
    this.stub = svg("path");
    this.title = svg("title");
    this.halo = svg("circle", { class: "halo" });
    this.icon = iconOf(this.device);
    const attributes = { "data-device": index, role: "button", "aria-label": `Device ${this.device.id}` };
    this.node = svg("g", attributes, this.title, this.halo, this.icon);
  }

  draw(view, detail, now, selected) {
    const from = view.pixelsOf([this.busAlong, this.place[1]]);
    const at = view.pixelsOf(this.place);
    if (!view.shows(from, at)) {
      for (const node of [this.node, this.stub]) set(node, { class: "away" });
      return;
    }
    const { id, label, role } = this.device;
    const reading = deviceAt(now, this.index);
    const labelled = detail !== "shape" || (selected && Math.min(...Object.values(view.edgeRoomPx(this.place))) > LEAST_EDGE_PX);
    const alarming = reading.beyondLimit || reading.stuck || reading.car?.short_kwh;
    const look = { idle: !reading.running, held: reading.withheld_kw, alarming, selected, labelled };
    // In close rows, an icon stays clear of the name of the bus below it.
    const clearScale = view.upright || detail === "shape" ? 1 : Math.min((view.pitch[1] - NAME_ROW_PX) / 16, 1);
    const scale = labelled ? clearScale : Math.min(Math.max(Math.min(...view.pitch) / 26, alarming ? 0.6 : 0.3), 0.8);
    set(this.stub, { class: classes("stub", { idle: !reading.running, off: !reading.online }), d: `M${from}L${at}` });
    set(this.node, { class: classes(`device ${role}-role`, look), transform: `translate(${at})` });
    set(this.icon, { transform: `scale(${scale.toFixed(2)})` });
    set(this.halo, { r: (16 * scale).toFixed(1) });
    if (role === "battery") showCharge(this.icon, reading.soc);
    const notes = notesOf(reading);
    const rows = [`${id} (${kindName(this.device)})`, label, reading.onPhases, powerText(reading, Infinity), ...notes.map((note) => note.long)];
    write(this.title, rows.filter(Boolean).join("\n"));
    if (labelled) this.#label(view, detail, reading, notes);
  }

  #label(view, detail, reading, notes) {
    this.rows ??= ["name", "power", "note"].map((look) => this.node.appendChild(svg("text", { class: look })));
    const isFirst = this.place[0] < this.busAlong;
    const below = view.upright && !isFirst;
    const before = !view.upright && isFirst;
    const besidePx = before ? MARGIN_PX.before : MARGIN_PX.after;
    const clearPx = detail === "shape" || view.upright ? besidePx : Math.min(besidePx, CLEAR_COLUMNS * view.pitch[0]);
    const roomPx = below && detail !== "shape" ? view.pitch[0] : clearPx;
    const letters = Math.floor(roomPx / LETTER_PX);
    const { left, right } = view.edgeRoomPx(this.place);
    const edgePx = below ? 2 * Math.min(left, right) : (before ? left : right) - BESIDE_PX;
    // In a crowded row, the next bus's name runs where this one would.
    const crowdedPx = detail === "names" && !view.upright ? view.pitch[0] - BESIDE_PX : Infinity;
    const namePx = Math.min(below && detail !== "shape" ? this.nameColumns * roomPx : roomPx, crowdedPx, edgePx - 2);
    const values = detail === "values" ? [powerText(reading, letters), fitted(notes, letters)] : ["", ""];
    const wired = `${this.device.id} · ${reading.onPhases}`;
    const showsPhases = reading.onPhases && widthOf(wired, NAME_FONT) <= namePx;
    const texts = [showsPhases ? wired : this.names.fit(this.device.id, namePx, NAME_FONT), ...values];
    const topY = below ? 24 : 4 - (LINE_PX * (texts.filter(Boolean).length - 1)) / 2;
    const x = below ? 0 : before ? -BESIDE_PX : BESIDE_PX;
    const anchor = below ? "middle" : before ? "end" : "start";
    this.rows.forEach((row, n) => {
      write(row, texts[n]);
      set(row, { x, y: topY + n * LINE_PX, "text-anchor": anchor });
    });
  }
}

function powerText({ online, dark, unread, p_kw: pKw, q_kvar: qKvar }, letters) {
  if (unread) return "no reading";
  if (!online) return "off";
  if (dark) return "dark";
  const both = `${directed(pKw)} ${directed(qKvar, reactive)}`;
  return isNothing(qKvar) || both.length > letters + 3 ? directed(pKw) : both;
}

/** The remarks on a device, each in a short and a long form, the most important first. */
function notesOf(reading) {
  const { role, running, withheld_kw: withheldKw, soc } = reading;
  const note = (applies, short, long = short) => (applies ? [{ short, long }] : []);
  const held = role === "pv" ? "curtailed" : "dimmed";
  const exchange = reading.p_kw > 0 ? "import" : "export";
  return [
    ...note(reading.beyondLimit, "over limit", `${exchange} over limit`),
    ...note(reading.stuck, "stuck"),
    ...note(reading.car?.short_kwh, "short", `${energy(reading.car?.short_kwh ?? 0, 2)} short`),
    ...note(withheldKw, held, `${held} ${active(withheldKw)}`),
    ...note(soc !== null, percent(soc, 0), `${percent(soc, 0)} charged`),
    ...note(role === "grid" && running && !reading.beyondLimit && !isNothing(reading.p_kw), `${exchange}s`),
    ...note(reading.off_setpoint, `set ${active(reading.setpoint_kw)}`, `set-point ${active(reading.setpoint_kw)}`),
    ...note(role !== "grid" && reading.forming, "forming"),
  ];
}

/** Joins as many notes as there is room for, and always the first. */
function fitted(notes, letters) {
  const joined = (most, form) => notes.slice(0, most).map((note) => note[form]).join(", ");
  const choices = notes.flatMap((_, n) => ["long", "short"].map((form) => joined(notes.length - n, form)));
  return choices.find((text) => text.length <= letters + 3) ?? joined(1, "short");
}

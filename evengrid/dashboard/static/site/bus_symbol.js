// One bus of a site's diagram: its busbar, its voltage against its band, and its load.

import { placeBus } from "../bus_symbol.js";
import { classes, set, svg, write } from "../dom.js";
import { shortened } from "../format.js";
import { namesOf, widthOf } from "../names.js";
import { siteBusAt } from "./reading.js";
import { active, bandText, directed, isNothing, perUnit } from "./units.js";
import { VoltageGauge } from "./voltage_gauge.js";

const NAME_FONT = "650 12px";
const LABEL_LETTER_PX = 5.8;
const FIRST_COLUMN_PX = 110;
const LEAST_LABEL_LETTERS = 7;

export class SiteBusSymbol {
  /** `reach` is how far the busbar runs to either side, in layout units, to meet its lines and devices. */
  constructor(grid, index, reach) {
    this.index = index;
    this.reach = reach;
    this.bus = grid.buses[index];
    this.names = namesOf(grid.buses);
    this.place = this.bus.place;
    this.bar = svg("path");
    this.title = svg("title");
    this.halo = svg("circle", { class: "halo" });
    this.dot = svg("circle", { class: "node" });
    this.alarm = svg("path", { class: "alarm", d: "M0-8L8 6H-8Z" });
    const attributes = { "data-bus": index, role: "button", "aria-label": `Bus ${this.bus.id}` };
    this.node = svg("g", attributes, this.title, this.halo, this.dot, this.alarm);
  }

  // Made when first needed, since most buses of a large site are never seen up close.
  #makeLabels() {
    this.remark = svg("tspan");
    this.id = svg("tspan");
    this.name = svg("text", { class: "name" }, this.remark, this.id);
    this.gauge = new VoltageGauge(this.bus);
    this.voltage = svg("text", { class: "voltage" });
    this.load = svg("text", { class: "load" });
    this.values = svg("g", { class: "values" }, this.gauge.node, this.voltage, this.load);
    const cross = svg("g", { class: "cross" }, svg("circle", { r: 7 }), svg("path", { d: "M-3-3l6 6m0-6l-6 6" }));
    this.node.append(cross, this.name, this.values);
  }

  draw(view, detail, now, selected) {
    if (!placeBus(this, view)) return;
    const reading = siteBusAt(now, this.index);
    const { dark, offline, alone, outside, voltagePu, brokenPu, loadKw } = reading;
    const labelled = detail !== "shape" || selected;
    const roomPx = Math.min(...view.pitch);
    const look = classes("bus", { dark, offline, alone, outside, selected, labelled, unread: reading.unread });
    set(this.bar, { class: classes("busbar", { dark, outside }) });
    set(this.node, { class: look });
    const radius = labelled ? 5 : Math.min(1 + roomPx / 8, 4);
    set(this.dot, { r: radius });
    set(this.halo, { r: labelled ? 12 : Math.max(radius + 1, roomPx / 2) });
    set(this.alarm, { transform: `scale(${labelled ? 1 : 0.6}) rotate(${outside === "low" ? 180 : 0})` });
    const voltage = reading.unread ? "no reading" : dark ? "dark" : `${perUnit(voltagePu, brokenPu)}, ${outside ? "outside" : "within"} ${bandText(this.bus)}`;
    const rows = [this.bus.id, this.bus.label, voltage, !reading.loadUnread && `load ${active(loadKw)}`, offline && "agent offline", alone && "agent cut off"];
    write(this.title, rows.filter(Boolean).join("\n"));
    if (!this.name && (labelled || offline || alone)) this.#makeLabels();
    if (labelled) this.#showName(view, detail, offline ? "offline" : alone);
    if (detail === "values") this.#showValues(view, reading);
  }

  /** Lying, the text ends at the busbar, over the line that comes in. Upright, it starts beside that line. */
  #showName(view, detail, flag) {
    const columnPx = this.place[0] === 0 && !view.upright ? FIRST_COLUMN_PX : view.pitch[0];
    const edgePx = view.edgeRoomPx(this.place)[view.upright ? "right" : "left"] - 10;
    const roomPx = Math.min(detail === "shape" ? 160 : columnPx - (view.upright ? 12 : 18), edgePx);
    // A long id stops short of the bus before, so that it is plain whose it is.
    const idPx = view.upright || roomPx < 120 ? roomPx : 0.8 * roomPx;
    const id = this.names.fit(this.bus.id, idPx, NAME_FONT);
    const sparePx = roomPx - (view.upright ? 0 : widthOf(id, NAME_FONT) + 6);
    const letters = Math.floor(sparePx / LABEL_LETTER_PX);
    const fits = letters >= Math.min(2 * LEAST_LABEL_LETTERS, Math.max(this.bus.label.length, LEAST_LABEL_LETTERS));
    const label = fits ? shortened(this.bus.label, letters) : "";
    const remark = flag ?? label;
    write(this.id, id);
    write(this.remark, remark);
    set(this.remark, { class: flag ? "flag" : "label" });
    if (view.upright) {
      set(this.name, { "text-anchor": "start", x: 8, y: remark ? -21 : -9 });
      set(this.id, { x: 8, y: -9, dx: 0 });
    } else {
      set(this.name, { "text-anchor": "end", x: -8, y: -13 });
      for (const key of ["x", "y"]) this.id.removeAttribute(key);
      set(this.id, { dx: remark ? 6 : 0 });
    }
  }

  #showValues(view, { dark, unread, outside, voltagePu, brokenPu, loadKw }) {
    set(this.values, { transform: `translate(${view.upright ? 31 : -31} 0)` });
    set(this.gauge.node, { transform: "translate(0 13)" });
    this.gauge.show(voltagePu, Boolean(outside));
    set(this.voltage, { y: dark ? 18 : 28 });
    write(this.voltage, unread ? "unread" : dark ? "dark" : perUnit(voltagePu, brokenPu));
    set(this.load, view.upright ? { class: "load", x: 0, y: 39 } : { class: "load beside", x: 39, y: 21 });
    write(this.load, dark || isNothing(loadKw) ? "" : directed(-loadKw));
  }
}

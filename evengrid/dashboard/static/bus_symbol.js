// One bus of the diagram: its busbar, its voltage or its supplier, its load, and what is wrong with it.

import { classes, set, svg, write } from "./dom.js";
import { active, bandText, directed, figures, isNothing, perUnit, power, shortened, unitFor } from "./format.js";
import { VoltageIndicator } from "./icons.js";
import { namesOf, widthOf } from "./names.js";
import { busAt } from "./reading.js";

const RANGE_BAR_PX = 34;
const NAME_FONT = "650 12px";
const LIMIT_FONT = "650 9.5px";
/** A name that ends at its busbar may take this share of the way to the bus before. */
const BEFORE_SHARE = 0.62;
/** The room for the name of a selected bus, while the view is too far out to show other names. */
const ALONE_PX = 160;
const LABEL_LETTER_PX = 5.8;
const FIRST_COLUMN_PX = 110;
const LEAST_LABEL_LETTERS = 7;

export class BusSymbol {
  /** `reach` is how far the busbar runs to either side, in layout units, to meet its lines and devices. */
  constructor(grid, index, reach) {
    Object.assign(this, { index, reach, bus: grid.buses[index], hasVoltage: grid.has_voltages });
    this.names = namesOf(grid.buses);
    this.place = this.bus.place;
    this.bar = svg("path");
    this.node = svg(
      "g",
      { "data-bus": index, role: "button", "aria-label": `Bus ${this.bus.id}` },
      (this.title = svg("title")),
      (this.halo = svg("circle", { class: "halo" })),
      (this.dot = svg("circle", { class: "node" })),
    );
    if (this.hasVoltage) this.alarm = this.node.appendChild(svg("path", { class: "alarm", d: "M0-8L8 6H-8Z" }));
    if (this.bus.schedule_kw !== null) this.node.append(svg("path", { class: "wave", d: "M-6 0q3-7 6 0t6 0" }));
  }

  draw(view, detail, now, selected) {
    const [along, across] = this.place;
    const [from, to] = this.reach.map((units) => view.pixelsOf([along, across + units]));
    if (!view.shows(from, to)) {
      for (const node of [this.node, this.bar]) set(node, { class: "away" });
      return;
    }
    const reading = busAt(now, this.index);
    const { supplier, supplying, saturation: saturated, beyond, dark, unread, outside, offline, alone } = reading;
    const labelled = detail !== "shape" || selected;
    const idle = supplier && (dark || !supplying);
    const look = { supplier, idle, saturated, beyond, dark, unread, outside, offline, alone, selected, labelled };
    set(this.bar, { class: classes("busbar", { dark, outside }), d: `M${from}L${to}` });
    set(this.node, { class: classes("bus", look), transform: `translate(${view.pixelsOf(this.place)})` });
    const roomPx = Math.min(...view.pitch);
    const radius = labelled ? (supplier ? 10 : 5) : Math.min(1 + roomPx / 8, 4) * (supplier ? 1.9 : 1);
    set(this.dot, { r: radius });
    set(this.halo, { r: labelled ? (this.hasVoltage ? 12 : 14) : Math.max(radius + 1, roomPx / 2) });
    if (this.alarm) set(this.alarm, { transform: `scale(${labelled ? 1 : 0.6}) rotate(${outside === "low" ? 180 : 0})` });
    write(this.title, this.#tooltip(reading));
    // Made when first needed, since most buses of a large grid are never seen up close.
    if (labelled || offline || alone) this.labels ??= this.hasVoltage ? new VoltageLabels(this) : new SupplierLabels(this);
    if (labelled) this.labels.show(view, detail, reading);
  }

  #tooltip(reading) {
    const { dark, unread, outside, voltagePu, brokenPu, loadKw } = reading;
    const voltage = this.hasVoltage && `${perUnit(voltagePu, brokenPu)}, ${outside ? "outside" : "within"} ${bandText(this.bus)}`;
    const supplying = reading.supplier && reading.supplying;
    const rows = [
      this.bus.id,
      this.bus.label,
      unread ? "no reading" : dark ? "dark" : voltage,
      ...reading.phases.each.map((phase) => `${phase.name}: ${perUnit(phase.voltagePu)}`),
      !reading.loadUnread && `load ${this.hasVoltage ? active(loadKw) : power(loadKw)}`,
      supplying && `set-point ${power(reading.setpointKw)}, output ${power(reading.outputKw)}`,
      supplying && `limits ${power(reading.minKw)} to ${power(reading.maxKw)}`,
      reading.offline && "agent offline",
      reading.alone && "agent cut off",
    ];
    return rows.filter(Boolean).join("\n");
  }
}

/** The mark of an agent that is offline or cut off. */
function cross(radius) {
  const arm = Math.floor(radius / 2);
  const d = `M${-arm} ${-arm}L${arm} ${arm}M${arm} ${-arm}L${-arm} ${arm}`;
  return svg("g", { class: "cross" }, svg("circle", { r: radius }), svg("path", { d }));
}

/** The texts of a bus without a voltage: its name above, and its supplier's set-point and its load below. */
class SupplierLabels {
  constructor({ node, bus, names, reach }) {
    Object.assign(this, { bus, names, reach });
    const bar = { x: -RANGE_BAR_PX / 2, y: 0, height: 5, rx: 2 };
    node.append(
      cross(9),
      (this.name = svg("text", { class: "name" }, svg("tspan"), svg("tspan", { class: "limit" }))),
      (this.flag = svg("text", { class: "flag" })),
      (this.values = svg(
        "g",
        { class: "values" },
        svg("rect", { class: "span", width: RANGE_BAR_PX, ...bar }),
        (this.fill = svg("rect", { class: "fill", ...bar })),
        (this.min = svg("text", { class: "end low", x: -RANGE_BAR_PX / 2 - 3, y: 5.5 })),
        (this.max = svg("text", { class: "end high", x: RANGE_BAR_PX / 2 + 3, y: 5.5 })),
        (this.setpoint = svg("text", { class: "setpoint", y: 16 })),
        (this.load = svg("text", { class: "load" })),
      )),
    );
  }

  show(view, detail, reading) {
    const { supplier, supplying, saturation, beyond, offline, dark } = reading;
    const limit = beyond ?? saturation ?? (supplier && !supplying ? "off" : "");
    const tag = limit && ` ${limit.toUpperCase()}`;
    // Text steps aside where the busbar would run through it.
    const barBefore = this.reach[0] !== 0;
    const anchor = view.upright ? "start" : barBefore ? "end" : "middle";
    const [x, y] = view.upright ? [13, -7] : [barBefore ? -6 : 0, supplier ? -15 : -13];
    const roomPx = detail === "shape" ? ALONE_PX : this.#roomPx(view, anchor);
    write(this.name.firstChild, this.names.fit(this.bus.id, roomPx - widthOf(tag, LIMIT_FONT), NAME_FONT));
    write(this.name.lastChild, tag);
    write(this.flag, offline ? (view.pitch[0] < 110 ? "offline" : "agent offline") : dark ? "dark" : "");
    set(this.name, { x, y, "text-anchor": anchor });
    set(this.flag, { x: view.upright ? 27 : x, y: y - 13, "text-anchor": anchor });
    if (detail === "values") this.#showValues(view, reading);
  }

  #roomPx(view, anchor) {
    const pitchPx = view.pitch[0];
    const { left, right } = view.edgeRoomPx(this.bus.place);
    if (anchor === "start") return Math.min(pitchPx - 24, right - 15);
    if (anchor === "end") return Math.min(BEFORE_SHARE * pitchPx - 6, left - 8);
    return Math.min(2 * (1 - BEFORE_SHARE) * pitchPx - 6, 2 * left - 4, 2 * right - 4);
  }

  #showValues(view, reading) {
    const { beyond, setpointKw, outputKw, minKw, maxKw, loadKw } = reading;
    const supplying = reading.supplying && !reading.dark;
    const bounded = supplying && view.pitch[0] >= (view.upright ? 120 : 84);
    const asidePx = bounded ? 46 : 30;
    const offsetPx = view.upright ? [asidePx + (supplying ? 16 : 7), 6] : [this.reach[1] ? -asidePx : 0, 15];
    set(this.values, { transform: `translate(${offsetPx})` });
    const unit = unitFor(Math.max(-minKw, maxKw));
    const bare = (kw) => figures(kw / unit[1], 3);
    write(this.min, bounded ? bare(minKw) : "");
    write(this.max, bounded ? bare(maxKw) : "");
    const share = maxKw > minKw ? (setpointKw - minKw) / (maxKw - minKw) : 1;
    set(this.fill, { width: Math.max(RANGE_BAR_PX * Math.min(share, 1), 2) });
    const powers = beyond ? `${bare(setpointKw)}→${power(outputKw, 3, unit)}` : power(setpointKw, 3, unit);
    write(this.setpoint, supplying ? powers : "");
    set(this.load, { y: supplying ? 27 : 9 });
    write(this.load, loadKw ? `${loadKw > 0 ? "▾" : "▴"} ${power(Math.abs(loadKw), 3)}` : "");
  }
}

/** The texts of a bus with a voltage: its label and name, its voltage against its band, and its load. */
class VoltageLabels {
  constructor({ node, bus, names }) {
    Object.assign(this, { bus, names });
    this.remark = svg("tspan");
    this.id = svg("tspan");
    this.name = svg("text", { class: "name" }, this.remark, this.id);
    this.indicator = new VoltageIndicator(bus);
    this.voltage = svg("text", { class: "voltage" });
    this.load = svg("text", { class: "load" });
    this.values = svg("g", { class: "values" }, this.indicator.node, this.voltage, this.load);
    node.append(cross(7), this.name, this.values);
  }

  show(view, detail, reading) {
    this.#showName(view, detail, reading.offline ? "offline" : reading.alone);
    if (detail === "values") this.#showValues(view, reading);
  }

  /** The name ends at the busbar, over the line that comes in. In an upright view, it starts beside that line. */
  #showName(view, detail, flag) {
    const columnPx = this.bus.place[0] === 0 && !view.upright ? FIRST_COLUMN_PX : view.pitch[0];
    const edgePx = view.edgeRoomPx(this.bus.place)[view.upright ? "right" : "left"] - 10;
    const roomPx = Math.min(detail === "shape" ? ALONE_PX : columnPx - (view.upright ? 12 : 18), edgePx);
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

  #showValues(view, { dark, unread, outside, voltagePu, brokenPu, loadKw, phases }) {
    set(this.values, { transform: `translate(${view.upright ? 31 : -31} 0)` });
    this.indicator.show(phases.uneven ? phases.each : [{ voltagePu, violating: outside }]);
    // Three bars are taller than one.
    set(this.indicator.node, { transform: `translate(0 ${phases.uneven ? 16 : 13})` });
    set(this.voltage, { y: dark ? 18 : phases.uneven ? 32 : 28 });
    // The phase takes the room of the unit.
    const figure = perUnit(voltagePu, brokenPu).replace("pu", ((phases.uneven || outside) && phases.worst) || "pu");
    write(this.voltage, unread ? "unread" : dark ? "dark" : figure);
    set(this.load, view.upright ? { class: "load", x: 0, y: phases.uneven ? 43 : 39 } : { class: "load beside", x: 39, y: 21 });
    write(this.load, dark || isNothing(loadKw) ? "" : directed(-loadKw));
  }
}

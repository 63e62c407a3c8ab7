// One bus of the diagram: its busbar, its supplier and load, and what is wrong with it.

import { classes, set, svg, write } from "./dom.js";
import { figures, power, unitFor } from "./format.js";
import { namesOf, widthOf } from "./names.js";
import { busAt } from "./reading.js";

const GAUGE_PX = 34;
const NAME_FONT = "650 12px";
const LIMIT_FONT = "650 9.5px";
/** Of the way to the bus before, for a name that ends at its busbar. The rest is for that bus's own. */
const BEFORE_SHARE = 0.62;
const ALONE_PX = 160;

/** Puts a bus and its busbar where they belong, or away. Returns whether they are in view. */
export function placeBus({ place, reach, node, bar }, view) {
  const [along, across] = place;
  const [from, to] = reach.map((units) => view.pixelsOf([along, across + units]));
  if (!view.shows(from, to)) {
    for (const each of [node, bar]) set(each, { class: "away" });
    return false;
  }
  set(bar, { d: `M${from}L${to}` });
  set(node, { transform: `translate(${view.pixelsOf(place)})` });
  return true;
}

export class BusSymbol {
  /** `reach` is how far the busbar runs to either side, in layout units, to meet its lines. */
  constructor(grid, index, reach) {
    Object.assign(this, { index, reach, bus: grid.buses[index], names: namesOf(grid.buses) });
    this.place = this.bus.place;
    this.bar = svg("path");
    this.node = svg(
      "g",
      { "data-bus": index, role: "button", "aria-label": `Bus ${this.bus.id}` },
      (this.title = svg("title")),
      (this.halo = svg("circle", { class: "halo" })),
      (this.dot = svg("circle", { class: "node" })),
    );
    if (this.bus.schedule_kw !== null) this.node.append(svg("path", { class: "wave", d: "M-6 0q3-7 6 0t6 0" }));
  }

  // Made when first needed, since most buses of a large grid are never seen up close.
  #makeLabels() {
    const gauge = { x: -GAUGE_PX / 2, y: 0, height: 5, rx: 2 };
    this.node.append(
      svg("g", { class: "cross" }, svg("circle", { r: 9 }), svg("path", { d: "M-4-4l8 8m0-8l-8 8" })),
      (this.name = svg("text", { class: "name" }, svg("tspan"), svg("tspan", { class: "limit" }))),
      (this.flag = svg("text", { class: "flag" })),
      (this.values = svg(
        "g",
        { class: "values" },
        svg("rect", { class: "span", width: GAUGE_PX, ...gauge }),
        (this.fill = svg("rect", { class: "fill", ...gauge })),
        (this.min = svg("text", { class: "end low", x: -GAUGE_PX / 2 - 3, y: 5.5 })),
        (this.max = svg("text", { class: "end high", x: GAUGE_PX / 2 + 3, y: 5.5 })),
        (this.setpoint = svg("text", { class: "setpoint", y: 16 })),
        (this.load = svg("text", { class: "load" })),
      )),
    );
  }

  draw(view, detail, now, selected) {
    if (!placeBus(this, view)) return;
    const reading = busAt(now, this.index);
    const { supplier, supplying, dark, offline, saturation, beyond } = reading;
    const labelled = detail !== "shape" || selected;
    const look = { supplier, idle: supplier && (dark || !supplying), saturated: saturation, beyond, dark, offline, selected, labelled };
    set(this.bar, { class: classes("busbar", { dark }) });
    set(this.node, { class: classes("bus", look) });
    const roomPx = Math.min(...view.pitch);
    const radius = labelled ? (supplier ? 10 : 5) : Math.min(1 + roomPx / 8, 4) * (supplier ? 1.9 : 1);
    set(this.dot, { r: radius });
    set(this.halo, { r: labelled ? 14 : Math.max(radius + 1, roomPx / 2) });
    const flag = offline ? "agent offline" : dark ? "dark" : "";
    const supply = !supplying ? "" : `set-point ${power(reading.setpointKw)}, output ${power(reading.outputKw)}`;
    const limits = !supplying ? "" : `limits ${power(reading.minKw)} to ${power(reading.maxKw)}`;
    write(this.title, [this.bus.id, flag, `load ${power(reading.loadKw)}`, supply, limits].filter(Boolean).join("\n"));
    if (!this.name && (labelled || offline)) this.#makeLabels();
    if (labelled) this.#label(view, detail, reading, flag);
  }

  #roomPx(view, anchor) {
    const [pitchPx, { left, right }] = [view.pitch[0], view.edgeRoomPx(this.place)];
    if (anchor === "start") return Math.min(pitchPx - 24, right - 15);
    if (anchor === "end") return Math.min(BEFORE_SHARE * pitchPx - 6, left - 8);
    return Math.min(2 * (1 - BEFORE_SHARE) * pitchPx - 6, 2 * left - 4, 2 * right - 4);
  }

  #label(view, detail, reading, flag) {
    const { supplier, saturation, beyond, setpointKw, outputKw, minKw, maxKw, share, loadKw } = reading;
    const limit = beyond ?? saturation ?? (supplier && !reading.supplying ? "off" : "");
    const supplying = reading.supplying && !reading.dark;
    // Text steps aside where the busbar would run through it.
    const [barBefore, barAfter] = this.reach.map((units) => units !== 0);
    const anchor = view.upright ? "start" : barBefore ? "end" : "middle";
    const [x, y] = view.upright ? [13, -7] : [barBefore ? -6 : 0, supplier ? -15 : -13];
    const tag = limit && ` ${limit.toUpperCase()}`;
    const roomPx = detail === "shape" ? ALONE_PX : this.#roomPx(view, anchor);
    write(this.name.firstChild, this.names.fit(this.bus.id, roomPx - widthOf(tag, LIMIT_FONT), NAME_FONT));
    write(this.name.lastChild, tag);
    write(this.flag, view.pitch[0] < 110 ? flag.replace("agent ", "") : flag);
    set(this.name, { x, y, "text-anchor": anchor });
    set(this.flag, { x: view.upright ? 27 : x, y: y - 13, "text-anchor": anchor });
    if (detail !== "values") return;
    const bounded = supplying && view.pitch[0] >= (view.upright ? 120 : 84);
    const asidePx = bounded ? 46 : 30;
    set(this.values, { transform: `translate(${view.upright ? [asidePx + (supplying ? 16 : 7), 6] : [barAfter ? -asidePx : 0, 15]})` });
    const unit = unitFor(Math.max(-minKw, maxKw));
    write(this.min, bounded ? figures(minKw / unit[1], 3) : "");
    write(this.max, bounded ? figures(maxKw / unit[1], 3) : "");
    set(this.fill, { width: Math.max(GAUGE_PX * Math.min(share, 1), 2) });
    const powers = beyond ? `${figures(setpointKw / unit[1], 3)}→${power(outputKw, 3, unit)}` : power(setpointKw, 3, unit);
    write(this.setpoint, supplying ? powers : "");
    set(this.load, { y: supplying ? 27 : 9 });
    write(this.load, loadKw ? `${loadKw > 0 ? "▾" : "▴"} ${power(Math.abs(loadKw), 3)}` : "");
  }
}

// One line of the diagram: its wire, an arrow for the flow, and a tag with its loading.

import { classes, set, svg, write } from "./dom.js";
import { isOverload, levelOf, percent, power } from "./format.js";
import { lineAt } from "./reading.js";

const TAG_HEIGHT = 17;

export class LineSymbol {
  constructor(grid, index) {
    this.index = index;
    this.line = grid.lines[index];
    this.places = this.line.ends.map((bus) => grid.buses[bus].place);
    this.node = svg(
      "g",
      { "data-line": index, role: "button", "aria-label": `Line ${this.line.name}` },
      (this.title = svg("title")),
      (this.target = svg("path", { class: "target" })),
      (this.wire = svg("path", { class: "wire" })),
    );
    // Apart from the wire, so that no other line is drawn over it.
    this.label = svg(
      "g",
      { "data-line": index },
      (this.arrow = svg("path", { class: "arrow" })),
      (this.tag = svg("rect", { class: "tag", y: -TAG_HEIGHT / 2, height: TAG_HEIGHT, rx: 5 })),
      (this.text = svg("text", { y: 3.7 })),
    );
  }

  /** The middle of the line, in layout units. */
  get place() {
    const [one, other] = this.places;
    const across = this.line.tie ? (one[1] + other[1]) / 2 : (one[0] > other[0] ? one : other)[1];
    return [(one[0] + other[0]) / 2, across];
  }

  /** A feeder's line leaves its busbar squarely. A tie may join any two buses, and arcs over the rest. */
  #route(view) {
    const places = this.line.tie ? this.places : this.places.map(([along]) => [along, this.place[1]]);
    const [from, to] = places.map((place) => view.pixelsOf(place));
    const [dx, dy] = [to[0] - from[0], to[1] - from[1]];
    const bend = this.line.tie ? Math.min(0.25, 45 / Math.hypot(dx, dy)) : 0;
    const aside = (by) => [from[0] + dx / 2 + by * dy, from[1] + dy / 2 - by * dx];
    const d = bend ? `M${from}Q${aside(2 * bend)} ${to}` : `M${from}L${to}`;
    return { from, to, d, middle: aside(bend), angle: Math.atan2(dy, dx) };
  }

  draw(view, detail, now, selected, noted) {
    const { from, to, d, middle, angle } = this.#route(view);
    if (!view.shows(from, to)) {
      for (const node of [this.node, this.label]) set(node, { class: "away" });
      return;
    }
    const { closed, dark, loading, direction, controllable, slipped, flowKw } = lineAt(now, this.index);
    const live = closed && !dark;
    const level = !closed ? "open" : dark ? "dark" : slipped ? "over" : levelOf(loading);
    const look = classes(`line ${level}`, { uncontrollable: live && !controllable, selected });
    const tagged = (detail !== "shape" && !dark) || noted || selected;
    const pointed = live && direction !== 0 && (tagged || Math.min(...view.pitch) >= 9);
    set(this.node, { class: look });
    for (const path of [this.wire, this.target]) set(path, { d });
    const flow = `${power(Math.abs(flowKw))} of ${power(this.line.capacity_kw)}`;
    write(this.title, `${this.line.name}: ${live ? `${percent(loading)}, ${flow}` : level}`);
    if (!tagged && !pointed) {
      set(this.label, { class: "away" });
      return;
    }
    const figure = percent(loading, 0) + (isOverload(loading) ? "!" : "");
    const text = !live ? level : slipped ? "slips!" : figure;
    const width = 9 + 7.4 * text.length;
    set(this.label, { class: classes(look, { tagged, pointed }), transform: `translate(${middle})` });
    set(this.tag, { x: -width / 2, width });
    write(this.text, text);
    const edge = Math.min(width / 2 / Math.abs(Math.cos(angle)), TAG_HEIGHT / 2 / Math.abs(Math.sin(angle)));
    set(this.arrow, {
      d: tagged ? `M${edge + 1} -6l8 6l-8 6z` : "M-3.5 -4.5l8 4.5l-8 4.5z",
      transform: `rotate(${(angle * 180) / Math.PI + (direction < 0 ? 180 : 0)})`,
    });
  }
}

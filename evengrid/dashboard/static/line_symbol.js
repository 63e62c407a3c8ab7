// One line of the diagram: its wire, an arrow for the flow, and a tag with its loading.

import { classes, set, svg, write } from "./dom.js";
import { levelOf, percent, power } from "./format.js";
import { lineAt } from "./reading.js";

const TAG_HEIGHT = 17;
const ARROW_PX = 11;

export class LineSymbol {
  constructor(grid, index, place) {
    Object.assign(this, { index, place, line: grid.lines[index] });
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
      (this.tag = svg("rect", { class: "tag", y: -TAG_HEIGHT / 2, height: TAG_HEIGHT, rx: 5 })),
      (this.arrow = svg("path", { class: "arrow", d: "M-4.5-.8h4.2v-2.7l5 3.5l-5 3.5v-2.7h-4.2z" })),
      (this.text = svg("text", { y: 3.7 })),
    );
  }

  flowText(now) {
    return `${power(Math.abs(lineAt(now, this.index).flowKw))} of ${power(this.line.capacity_kw)}`;
  }

  /** For what a site's line adds. */
  adorn() {}

  /** A feeder's line leaves its busbar squarely. A tie may join any two buses, and arcs through its tag. */
  #route(view) {
    const places = this.line.tie ? this.places : this.places.map(([along]) => [along, this.place[1]]);
    const [from, to, middle] = [...places, this.place].map((place) => view.pixelsOf(place));
    const control = middle.map((px, axis) => 2 * px - (from[axis] + to[axis]) / 2);
    const d = this.line.tie ? `M${from}Q${control} ${to}` : `M${from}L${to}`;
    return { from, to, d, middle, angle: Math.atan2(to[1] - from[1], to[0] - from[0]) };
  }

  draw(view, detail, now, selected, noted) {
    const { from, to, d, middle, angle } = this.#route(view);
    if (!view.shows(from, to)) {
      for (const node of [this.node, this.label]) set(node, { class: "away" });
      return;
    }
    const { closed, dark, loading, overloaded, direction, controllable, slipped, unread } = lineAt(now, this.index);
    const live = closed && !dark && !unread;
    const level = !closed ? "open" : dark ? "dark" : unread ? "unread" : slipped ? "over" : levelOf(loading, overloaded);
    const look = classes(`line ${level}`, { uncontrollable: live && !controllable, selected });
    const tagged = (detail !== "shape" && !dark) || noted || selected;
    const pointed = live && direction !== 0 && (tagged || Math.min(...view.pitch) >= 16);
    set(this.node, { class: look });
    for (const path of [this.wire, this.target]) set(path, { d });
    write(this.title, `${this.line.name}: ${live ? `${percent(loading)}, ${this.flowText(now)}` : level}`);
    this.adorn(view, now, { from, to, angle, showsValues: live && detail === "values" });
    if (!tagged && !pointed) {
      set(this.label, { class: "away" });
      return;
    }
    const figure = (this.line.unrated ? "?" : percent(loading, 0)) + (overloaded ? "!" : "");
    const text = !live ? level : slipped ? "slips!" : figure;
    const arrowPx = tagged && pointed ? ARROW_PX : 0;
    const width = 7 + arrowPx + 7.2 * text.length;
    set(this.label, { class: classes(look, { tagged, pointed }), transform: `translate(${middle})` });
    set(this.tag, { x: -width / 2, width });
    set(this.text, { x: arrowPx / 2 });
    write(this.text, text);
    const degrees = (angle * 180) / Math.PI + (direction < 0 ? 180 : 0);
    set(this.arrow, { transform: `translate(${tagged ? 8 - width / 2 : 0}) rotate(${degrees}) scale(${tagged ? 1 : 1.3})` });
  }
}

/** Where each line's tag goes, in layout units. A tie's lies between rows and columns, where nothing else does. */
export function tagPlaces(grid, extent) {
  const taken = new Set();
  return grid.lines.map(({ ends, tie }) => {
    const [one, other] = ends.map((bus) => grid.buses[bus].place);
    const middle = [(one[0] + other[0]) / 2, (one[1] + other[1]) / 2];
    if (!tie) return [middle[0], (one[0] > other[0] ? one : other)[1]];
    const [alongs, acrosses] = middle.map((units) => [-0.5, 0.5, 1.5].map((step) => Math.floor(units) + step));
    const cost = (place) =>
      Math.hypot(place[0] - middle[0], place[1] - middle[1]) +
      2 * place.filter((units, axis) => units < 0 || units > extent[axis]).length +
      9 * taken.has(String(place));
    const [best] = alongs.flatMap((along) => acrosses.map((across) => [along, across])).sort((a, b) => cost(a) - cost(b));
    taken.add(String(best));
    return best;
  });
}

// One line of the diagram: its wire, an arrow for the flow, a tag with its loading, and its current.

import { classes, set, svg, write } from "./dom.js";
import { amperes, apparent, conductorAmount, percent, power } from "./format.js";
import { LoadingBars, transformerIcon } from "./icons.js";
import { lineAt } from "./reading.js";

const TAG_HEIGHT = 17;
const ARROW_PX = 11;
/** How far along a transformer's line its windings are, to leave the middle to the tag. */
const WINDINGS_AT = 0.16;
/** The least length of a horizontal line whose current fits between one bus's load and the next's voltage. */
const AMOUNT_NEEDS_PX = 150;

/** The colour scale of a line that is not overloaded, as the key below the diagram gives it. */
const shadeOf = (loading) => (loading >= 0.85 ? "heavy" : loading >= 0.5 ? "medium" : "light");

const shortName = ({ name }) => (name === "unbalance" ? "Δ" : name);

export class LineSymbol {
  constructor(grid, index, place) {
    Object.assign(this, { index, place, line: grid.lines[index] });
    this.places = this.line.ends.map((bus) => grid.buses[bus].place);
    this.node = svg(
      "g",
      { "data-line": index, role: "button", "aria-label": `${this.line.transformer ? "Transformer" : "Line"} ${this.line.name}` },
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
    if (grid.has_voltages) this.amount = this.label.appendChild(svg("text", { class: "amount" }));
    if (grid.is_unbalanced) this.bars = new LoadingBars();
    if (this.line.transformer) this.windings = this.node.appendChild(transformerIcon());
  }

  /** What the line carries and may carry, as text. A transformer's ends differ in current, so it goes by kVA. */
  #carried({ flowKw, flowKvar, currentA }) {
    const { transformer, rated_a: ratedA, capacity_kw: capacity } = this.line;
    if (transformer) return { amount: apparent(Math.hypot(flowKw, flowKvar)), rating: apparent(capacity) };
    if (this.amount) return { amount: amperes(currentA), rating: amperes(ratedA) };
    return { amount: power(Math.abs(flowKw)), rating: power(capacity) };
  }

  #showAmount(view, text) {
    write(this.amount, view.upright || view.pitch[0] >= AMOUNT_NEEDS_PX ? text : "");
    set(this.amount, view.upright ? { class: "amount beside", x: 6, y: -13 } : { class: "amount", x: 0, y: 20 });
  }

  #showBars(conductors, at, beside) {
    if (!conductors) return this.bars?.node.remove();
    this.bars.show(conductors);
    set(this.bars.node, { class: classes("bars", { beside }), transform: `translate(${at})` });
    if (!this.bars.node.isConnected) this.label.append(this.bars.node);
  }

  #placeWindings(detail, from, to, degrees) {
    const share = this.places[0][0] < this.places[1][0] ? WINDINGS_AT : 1 - WINDINGS_AT;
    const at = from.map((px, axis) => px + share * (to[axis] - px));
    set(this.windings, { transform: `translate(${at}) rotate(${degrees}) scale(${detail === "shape" ? 0.6 : 1})` });
  }

  /** A feeder's line leaves its busbar squarely. A tie may join any two buses, and arcs through its tag. */
  #route(view) {
    const places = this.line.tie ? this.places : this.places.map(([along]) => [along, this.place[1]]);
    const [from, to, middle] = [...places, this.place].map((place) => view.pixelsOf(place));
    const control = middle.map((px, axis) => 2 * px - (from[axis] + to[axis]) / 2);
    const d = this.line.tie ? `M${from}Q${control} ${to}` : `M${from}L${to}`;
    return { from, to, d, middle, degrees: (Math.atan2(to[1] - from[1], to[0] - from[0]) * 180) / Math.PI };
  }

  draw(view, detail, now, selected, noted) {
    const { from, to, d, middle, degrees } = this.#route(view);
    if (!view.shows(from, to)) {
      for (const node of [this.node, this.label]) set(node, { class: "away" });
      return;
    }
    const reading = lineAt(now, this.index);
    const { closed, dark, unread, live, loading, overloaded, direction, controllable, slipped } = reading;
    const { amount, rating } = this.#carried(reading);
    const level = !closed ? "open" : dark ? "dark" : unread ? "unread" : slipped || overloaded ? "over" : shadeOf(loading);
    const look = classes(`line ${level}`, { uncontrollable: live && !controllable, selected });
    const tagged = (detail !== "shape" && !dark) || noted || selected;
    const pointed = live && direction !== 0 && (tagged || Math.min(...view.pitch) >= 16);
    set(this.node, { class: look });
    for (const path of [this.wire, this.target]) set(path, { d });
    const { conductors } = reading;
    const worst = (conductors.uneven || overloaded) && conductors.each.find(({ name }) => name === conductors.worst);
    const rows = conductors.each.map((each) => `${each.name}: ${percent(each.loading)}, ${conductorAmount(each)}`);
    const carried = rows.length ? "" : `, ${amount} of ${rating}`;
    write(this.title, [`${this.line.name}: ${live ? percent(loading) + carried : level}`, ...rows].join("\n"));
    const worstAmount = worst && (!this.line.transformer || worst.name === "N") && conductorAmount(worst);
    const amounts = [worst && view.upright && shortName(worst), live && detail === "values" && (worstAmount || amount)];
    if (this.amount) this.#showAmount(view, amounts.filter(Boolean).join(" "));
    if (this.windings) this.#placeWindings(detail, from, to, degrees);
    if (!tagged && !pointed) {
      set(this.label, { class: "away" });
      return;
    }
    const figure = (this.line.unrated ? "?" : percent(loading, 0)) + (overloaded ? "!" : "") + (worst && !view.upright ? ` ${shortName(worst)}` : "");
    const text = !live ? level : slipped ? "slips!" : figure;
    const arrowPx = tagged && pointed ? ARROW_PX : 0;
    const hasBars = tagged && conductors.uneven && (detail === "values" || view.upright);
    // Upright, the tags of neighbouring lines leave no room for the bars, so these go beside the line.
    const barsPx = hasBars && !view.upright ? LoadingBars.WIDTH_PX + 2 : 0;
    const width = 7 + arrowPx + barsPx + 7.2 * text.length;
    this.#showBars(hasBars && conductors.each, barsPx ? [width / 2 - barsPx - 1, 0] : [6, 18], !barsPx);
    set(this.label, { class: classes(look, { tagged, pointed }), transform: `translate(${middle})` });
    set(this.tag, { x: -width / 2, width });
    set(this.text, { x: (arrowPx - barsPx) / 2 });
    write(this.text, text);
    const heading = degrees + (direction < 0 ? 180 : 0);
    set(this.arrow, { transform: `translate(${tagged ? 8 - width / 2 : 0}) rotate(${heading}) scale(${tagged ? 1 : 1.3})` });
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

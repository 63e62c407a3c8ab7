// A site's line: the paper's, with its amperes and, for a transformer, its two windings.

import { set, svg, write } from "../dom.js";
import { LineSymbol } from "../line_symbol.js";
import { transformerIcon } from "./icons.js";
import { siteLineAt } from "./reading.js";
import { amperes, apparent } from "./units.js";

/** How far along the line the windings are, to leave the middle to the tag. */
const WINDINGS_AT = 0.16;
/** Of a lying line, between the load of one bus and the voltage of the next. */
const AMOUNT_NEEDS_PX = 150;

export class SiteLineSymbol extends LineSymbol {
  constructor(grid, index, place) {
    super(grid, index, place);
    this.amount = svg("text", { class: "amount" });
    this.label.append(this.amount);
    if (!this.line.transformer) return;
    set(this.node, { "aria-label": `Transformer ${this.line.name}` });
    this.windings = this.node.appendChild(transformerIcon());
  }

  /** A transformer's ends carry different currents, so it goes by its kVA. */
  #amountText(now) {
    const { currentA, flowKva } = siteLineAt(now, this.index);
    return this.line.transformer ? apparent(flowKva) : amperes(currentA);
  }

  flowText(now) {
    const { transformer, capacity_kva: capacityKva, rated_a: ratedA } = this.line;
    return `${this.#amountText(now)} of ${transformer ? apparent(capacityKva) : amperes(ratedA)}`;
  }

  adorn(view, now, { from, to, angle, showsValues }) {
    const hasRoom = view.upright || view.pitch[0] >= AMOUNT_NEEDS_PX;
    write(this.amount, showsValues && hasRoom ? this.#amountText(now) : "");
    set(this.amount, view.upright ? { class: "amount beside", x: 6, y: -13 } : { class: "amount", x: 0, y: 20 });
    if (!this.windings) return;
    const share = this.places[0][0] < this.places[1][0] ? WINDINGS_AT : 1 - WINDINGS_AT;
    const at = from.map((px, axis) => px + share * (to[axis] - px));
    const scale = view.detail === "shape" ? 0.6 : 1;
    set(this.windings, { transform: `translate(${at}) rotate(${(angle * 180) / Math.PI}) scale(${scale})` });
  }
}

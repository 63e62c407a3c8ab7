// The panel of a site's line or transformer.

import { Breaker } from "../controls.js";
import { Facts, html } from "../dom.js";
import { siteLineAt } from "./reading.js";
import { active, amperes, apparent, isNothing, loadingText, reactive, volts } from "./units.js";

export class SiteLinePanel {
  #facts = new Facts();

  constructor(grid, index, linkTo) {
    this.index = index;
    this.line = grid.lines[index];
    this.buses = this.line.ends.map((bus) => grid.buses[bus]);
    this.title = `${this.line.transformer ? "Transformer" : "Line"} ${this.line.name}`;
    const ends = this.buses.map((bus) => bus.id);
    const between = html("p", {}, "Between ", linkTo(ends[0]), " and ", linkTo(ends[1]));
    this.parts = [html("p", { class: "label" }, this.line.label), between, this.#facts.node];
    if (grid.recording) return;
    this.breaker = new Breaker(ends);
    this.parts.push(...this.breaker.parts);
  }

  /** Returns what is wrong with the line. */
  show(now) {
    const { closed, dark, loading, overloaded, flowKw, flowKvar, currentA, unread } = siteLineAt(now, this.index);
    const { transformer, rated_a: ratedA, capacity_kva: capacityKva, build } = this.line;
    const [from, to] = this.buses;
    const ifLive = (text) => (closed && !dark && !unread ? text : null);
    const flowing = (value, unit) => unit(Math.abs(value)) + (isNothing(value) ? "" : ` towards ${(value > 0 ? to : from).id}`);
    const nameplate = `${apparent(capacityKva, 4)}, ${volts(from.voltage_kv)} to ${volts(to.voltage_kv)}`;
    this.#facts.show([
      ["Breaker", closed ? "closed" : "open"],
      ["Loading, at the worse end", ifLive(loadingText(loading, overloaded))],
      [`Current at ${from.id}`, ifLive(`${amperes(currentA)} of ${amperes(ratedA)}`)],
      ["Active power", ifLive(flowing(flowKw, active))],
      ["Reactive power", ifLive(flowing(flowKvar, reactive))],
      ["Rating", transformer ? nameplate : amperes(ratedA)],
      ["Build", build || null],
    ]);
    this.breaker?.show(closed);
    return unread ? "no reading" : overloaded ? "overload" : dark ? "dark" : "";
  }
}

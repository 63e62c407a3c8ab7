// What a live grid and a recorded run share: the heading, the diagram and the panels, and the selection.

import { Diagram } from "./diagram.js";
import { byId, set, write } from "./dom.js";
import { count } from "./format.js";
import { Inspector } from "./inspector.js";
import { Summary } from "./summary.js";

export class Page {
  selection = null;
  now = null;
  onSelect = () => {};

  constructor(grid) {
    this.grid = grid;
    const select = (selection, goTo = false) => this.#select(selection, goTo);
    this.diagram = new Diagram(grid, select);
    this.inspector = new Inspector(grid, select);
    this.summary = new Summary(grid, select);
    document.title = `${grid.name} · evengrid`;
    document.body.classList.add(grid.recording ? "recorded" : "live");
    write(byId("name"), grid.name);
    this.showLaw(grid.law);
  }

  get selectedBus() {
    return this.selection?.kind === "bus" ? this.selection.index : null;
  }

  show(now) {
    this.now = now;
    this.diagram.show(now, this.selection);
    this.inspector.show(now);
    this.summary.show(now);
  }

  showLaw(law) {
    const { buses, suppliers } = this.grid;
    write(byId("about"), `${count(buses.length, "bus", "buses")} · ${count(suppliers.length, "supplier")} · controller: ${law}`);
    const description = new Map(Object.entries(this.grid.laws)).get(law);
    write(byId("law"), description ?? "The agents follow a control law of the user’s own.");
  }

  #select(selection, goTo) {
    if (!this.now) return;
    this.selection = selection;
    this.inspector.open(selection);
    if (goTo) this.diagram.goTo(selection);
    this.show(this.now);
    if (selection) this.diagram.keepInSight(selection, this.inspector.coversFromPx);
    this.onSelect();
  }
}

/** The badge that says where the data comes from, and the notice that says why it is stale. */
export function showLink(word, tone, trouble = "") {
  write(byId("link"), word);
  set(byId("link"), { "data-tone": tone });
  write(byId("trouble"), trouble);
  byId("trouble").hidden = !trouble;
  document.body.classList.toggle("stale", Boolean(trouble));
  for (const button of document.querySelectorAll(".command")) button.disabled = Boolean(trouble);
}

// What a live grid and a recorded run share: the heading, the diagram and the panels, and the selection.

import { setClock } from "./clock.js";
import { Diagram } from "./diagram.js";
import { byId, set, write } from "./dom.js";
import { Inspector } from "./inspector.js";
import { PAPER } from "./paper.js";
import { SITE } from "./site/site.js";

export class Page {
  selection = null;
  now = null;
  onSelect = () => {};

  constructor(grid) {
    this.grid = grid;
    setClock(grid.clock);
    this.model = grid.devices ? SITE : PAPER;
    this.model.prepare?.(grid);
    const select = (selection, goTo = false) => this.#select(selection, goTo);
    this.diagram = new Diagram(grid, this.model, select);
    this.inspector = new Inspector(grid, this.model.panels, select);
    this.summary = new this.model.Summary(grid, select);
    document.title = `${grid.name} · evengrid`;
    document.body.classList.add(grid.recording ? "recorded" : "live", this.model.name);
    write(byId("name"), grid.name);
    this.showLaw(grid.law);
    addEventListener("resize", () => this.now && this.summary.show(this.now));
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

  /** Until the next `show` of fresh data. */
  markStale() {
    if (!this.now) return;
    this.now.stale = true;
    this.summary.show(this.now);
  }

  showLaw(law) {
    write(byId("about"), `${this.model.about(this.grid)} · controller: ${law}`);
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

// What a live grid and a recorded run share: the heading, the diagram and the panels, and the selection.

import { Diagram } from "./diagram.js";
import { byId, set, write } from "./dom.js";
import { count } from "./format.js";
import { Inspector } from "./inspector.js";
import { Summary } from "./summary.js";

const LAWS = new Map([
  [
    "consensus",
    "Each supplier estimates the worst loading downstream of it, and gives way if that is above the others’. " +
      "As the estimates draw together, the worst loading falls, though not always to the optimum.",
  ],
  ["exact", "The agents pass a few numbers up and down the tree until they have the set-points that a central solver would choose."],
  ["secondary", "The suppliers move their droops until their estimates of the loading downstream agree, and restore the frequency."],
  ["central", "For comparison, this run has one after all: it moves the set-points, after a delay, and the agents only estimate."],
  ["none", "For comparison, the control is off in this run: the agents only estimate, and droop alone shares the load."],
]);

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
    write(byId("law"), LAWS.get(law) ?? "The agents follow a control law of the user’s own.");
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

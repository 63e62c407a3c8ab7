// What a live grid and a recorded run share: the heading, the diagram and the panels, and the selection.

import { CarList } from "./cars.js";
import { setClock } from "./clock.js";
import { Diagram } from "./diagram.js";
import { byId, set, write } from "./dom.js";
import { count } from "./format.js";
import { showHeadline } from "./headline.js";
import { Inspector } from "./panels.js";
import { Summary } from "./summary.js";
import { WhyPanel } from "./why.js";

export class Page {
  selection = null;
  now = null;
  onSelect = () => {};

  constructor(grid) {
    this.grid = grid;
    setClock(grid.clock);
    const select = (selection, goTo = false) => this.#select(selection, goTo);
    this.diagram = new Diagram(grid, select);
    this.inspector = new Inspector(grid, select);
    this.cars = new CarList(grid, select);
    this.summary = new Summary(grid, select);
    this.why = new WhyPanel(grid, select);
    document.title = `${grid.name} · evengrid`;
    document.body.classList.add(grid.recording ? "recorded" : "live", grid.has_voltages ? "site" : "paper");
    write(byId("name"), grid.name);
    this.showLaw(grid.law);
    addEventListener("resize", () => this.now && this.summary.show(this.now));
  }

  get selectedBus() {
    return this.selection?.kind === "bus" ? this.selection.index : null;
  }

  show(now) {
    this.now = now;
    const gateways = now.summary?.ac?.gateways;
    document.body.classList.toggle("real-devices", Boolean(gateways));
    document.body.classList.toggle("read-only", Boolean(gateways?.read_only));
    this.diagram.show(now, this.selection);
    this.cars.show(now, this.selection);
    this.inspector.show(now);
    this.summary.show(now);
    this.#showVerdicts();
  }

  /** Marks what is shown as stale, until the next `show` of fresh data. */
  markStale() {
    if (!this.now) return;
    this.now.stale = true;
    this.#showVerdicts();
  }

  showLaw(law) {
    const { buses, devices, suppliers, laws } = this.grid;
    const controlled = this.grid.has_voltages ? count(devices.length, "device") : count(suppliers.length, "supplier");
    write(byId("about"), `${count(buses.length, "bus", "buses")} · ${controlled} · controller: ${law}`);
    write(byId("law"), Object.hasOwn(laws, law) ? laws[law] : "The agents follow a control law of the user’s own.");
  }

  #showVerdicts() {
    const tone = showHeadline(this.now);
    this.why.show(this.now, tone === "bad");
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

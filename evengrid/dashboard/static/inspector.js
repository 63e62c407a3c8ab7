// The panel of the selected bus, line or device. It is built once per selection, so typing in it is undisturbed.

import { byId, classes, html, write } from "./dom.js";

/** In letters. A longer one takes the whole row, and the chip goes below it. */
const LONG_TITLE = 30;

export class Inspector {
  #panel = null;

  constructor(grid, panels, onSelect) {
    Object.assign(this, { grid, panels, onSelect });
    addEventListener("keydown", (event) => event.key === "Escape" && onSelect(null));
  }

  /** On a narrow screen the panel is a sheet over the page, which grows to about half its height. */
  get coversFromPx() {
    return getComputedStyle(byId("inspector")).position === "fixed" ? innerHeight / 2 : innerHeight;
  }

  open(selection) {
    const [node, { grid, onSelect }] = [byId("inspector"), this];
    byId("guide").hidden = !(node.hidden = !selection);
    this.#panel = null;
    if (!selection) return;
    const linkTo = (name, kind = "bus") => {
      const index = (kind === "bus" ? grid.buses : grid.devices).findIndex((part) => part.id === name);
      const onclick = () => index >= 0 && onSelect({ kind, index }, true);
      return html("button", { class: "link", onclick }, name);
    };
    const panel = (this.#panel = new this.panels[selection.kind](grid, selection.index, linkTo));
    const close = html("button", { class: "close", "aria-label": "Close the panel", onclick: () => onSelect(null) }, "×");
    this.chip = html("span", { class: "chip", "data-tone": "bad" });
    const look = classes("row head", { long: panel.title.length > LONG_TITLE });
    node.replaceChildren(html("div", { class: look }, html("h2", {}, panel.title), this.chip, close), ...panel.parts);
    node.scrollTop = 0;
  }

  show(now) {
    if (this.#panel) write(this.chip, this.#panel.show(now));
  }
}

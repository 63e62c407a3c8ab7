// A chart's values at the time under the pointer. Plotly's own box is cut off by a chart that is lower than it.

import { moment } from "./clock.js";
import { html } from "./dom.js";
import { fixed } from "./format.js";

const GAP_PX = 12;

export class HoverBox {
  #node = document.body.appendChild(html("div", { class: "card hover-box", role: "tooltip", hidden: "" }));
  #chart = null;
  #timesS = [];

  constructor(plot) {
    plot.on("plotly_hover", ({ points, event }) => this.#open(points[0].x, event));
    plot.addEventListener("pointerleave", () => (this.#node.hidden = true));
    addEventListener("scroll", () => (this.#node.hidden = true));
  }

  show(chart, timesS) {
    [this.#chart, this.#timesS] = [chart, timesS];
  }

  #open(timeS, pointer) {
    const index = this.#timesS.indexOf(timeS);
    if (index < 0 || !pointer) return;
    const { series, digits } = this.#chart;
    const rows = series
      .filter(({ level, y }) => !level && y[index] !== null)
      .map(({ name, y, colour }) => html("div", {}, html("dt", { style: `color: var(--${colour})` }, name), html("dd", {}, fixed(y[index], digits))));
    const node = this.#node;
    node.replaceChildren(html("b", {}, moment(timeS, 2)), html("dl", {}, ...rows));
    node.hidden = false;
    const { clientWidth, clientHeight } = document.documentElement;
    const within = (px, mostPx) => `${Math.max(Math.min(px, mostPx), 0)}px`;
    node.style.left = within(pointer.clientX + GAP_PX, clientWidth - node.offsetWidth);
    node.style.top = within(pointer.clientY - GAP_PX - node.offsetHeight, clientHeight - node.offsetHeight);
  }
}

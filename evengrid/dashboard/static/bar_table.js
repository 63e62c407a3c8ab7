// A panel's table with a bar for each phase or conductor.

import { html, write } from "./dom.js";

export class BarTable {
  node = html("table", { class: "bar-table" });

  /** A row is { name, share, violating, texts }. Its bar fills `share` of its track, or as a `needle` stands there. */
  show(rows, { needle = false } = {}) {
    if (this.node.rows.length !== rows.length) this.node.replaceChildren(...rows.map((row) => rowOf(row, needle)));
    rows.forEach(({ share, violating, texts }, n) => {
      const row = this.node.rows[n];
      row.classList.toggle("violating", violating);
      row.style.setProperty("--share", Math.min(Math.max(share, 0), 1).toFixed(3));
      texts.forEach((text, column) => write(row.cells[column + 2], text));
    });
  }
}

function rowOf({ name, texts }, needle) {
  const bar = html("td", {}, html("div", { class: needle ? "meter needled" : "meter" }));
  return html("tr", {}, html("th", { scope: "row" }, name), bar, ...texts.map(() => html("td")));
}

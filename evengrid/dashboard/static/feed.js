// The event feed, latest first.

import { moment } from "./clock.js";
import { byId, html } from "./dom.js";

const MOST_ROWS = 300;

function rowOf({ t_s: timeS, kind, text, clock }, onSeek) {
  const parts = [
    html("time", {}, timeS === null ? "" : moment(timeS, 1, true, clock)),
    html("span", { class: "kind", "data-kind": kind }, kind),
    html("span", {}, text.replaceAll(" -> ", " → ")),
  ];
  return html("li", {}, onSeek ? html("button", { onclick: () => onSeek(timeS) }, ...parts) : html("div", {}, ...parts));
}

export function addToFeed(entries) {
  const feed = byId("feed");
  for (const entry of entries) feed.prepend(rowOf(entry));
  while (feed.children.length > MOST_ROWS) feed.lastChild.remove();
}

/** A recording's events around the present one; those still to come are faint. */
export class RecordedFeed {
  #first = null;

  constructor(entries, onSeek) {
    Object.assign(this, { entries, onSeek });
  }

  show(timeS) {
    const feed = byId("feed");
    const past = this.entries.findLastIndex((entry) => entry.t_s <= timeS + 1e-9) + 1;
    const first = Math.max(Math.min(past - MOST_ROWS / 2, this.entries.length - MOST_ROWS), 0);
    if (first !== this.#first) {
      this.#first = first;
      const rows = this.entries.slice(first, first + MOST_ROWS).map((entry) => rowOf(entry, this.onSeek));
      feed.replaceChildren(...rows.reverse());
    }
    [...feed.children].reverse().forEach((row, n) => row.classList.toggle("future", first + n >= past));
  }
}

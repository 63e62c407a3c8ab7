// The headline figures' tiles, and the sentence below them.

import { moment } from "./clock.js";
import { byId, html, set, write } from "./dom.js";
import { count, isOverload, listed, percent } from "./format.js";
import { lineName, widthOf } from "./names.js";

const MOST_LETTERS = 48;
const LEAST_LETTERS = 10;

export class Tile {
  constructor(id, label, explanation, onClick = null) {
    const parts = [html("span", {}, label), (this.value = html("b", { id })), (this.note = html("small"))];
    this.node = html(onClick ? "button" : "div", { class: "card tile", title: explanation }, ...parts);
    if (onClick) this.node.addEventListener("click", () => this.subject && onClick(this.subject, true));
    byId("summary").append(this.node);
  }

  get widthPx() {
    return this.note.clientWidth;
  }

  show(value, note, alarming = false, subject = null) {
    write(this.value, value);
    write(this.note, note);
    this.node.classList.toggle("alarming", alarming);
    this.subject = subject;
  }

  showLine(value, grid, index, alarming) {
    const note = this.fitted((letters) => `on ${lineName(grid, index, letters)}`);
    this.show(value, note, alarming, { kind: "line", index });
  }

  /** The longest note that fits on one line. `noteOf` takes the most letters for its name. */
  fitted(noteOf) {
    let letters = MOST_LETTERS;
    while (letters > LEAST_LETTERS && widthOf(noteOf(letters), "12px") > this.widthPx - 4) letters -= 2;
    return noteOf(letters);
  }
}

export class AgentsTile extends Tile {
  constructor(onSelect) {
    super("agents", "Agents online", "One for each bus", onSelect);
  }

  showAgents(grid, { agents, agents_offline: offline, phase }, cutOff = []) {
    const index = grid.buses.findIndex((bus) => bus.id === (offline[0] ?? cutOff[0]));
    const missing = offline.length > 0 && phase !== "waiting";
    const alarm = missing ? `offline: ${listed(offline)}` : cutOff.length ? `cut off: ${listed(cutOff)}` : "";
    const note = alarm || (phase === "waiting" ? "starting" : "all reporting");
    this.show(`${agents - offline.length} / ${agents}`, note, Boolean(alarm), index < 0 ? null : { kind: "bus", index });
  }
}

/** Below the sentence stands the highest loading that any line has had, which a calm instant would hide. */
export function showVerdict({ grid, state }, tone, text) {
  set(byId("verdict"), { "data-tone": tone });
  write(byId("verdict"), text);
  const { peak } = grid.recording ?? state;
  const brief = grid.recording?.longest_overload?.is_spike ? "; overloaded in spikes only" : "";
  const where = peak && `${percent(peak.loading)} on ${peak.line} at ${moment(peak.t_s, 2)}${brief}.`;
  write(byId("highest-ever"), peak ? `Highest loading ${grid.recording ? "of the run" : "so far"}: ${where}` : "");
  set(byId("highest-ever"), { "data-tone": isOverload(peak?.loading) ? "bad" : "calm" });
}

/** What no result on this grid can vouch for, in sentences. */
export function unknownsOf({ unrated, left_out: leftOut }) {
  return [
    unrated.length && `${count(unrated.length, "line")} without a rating may be overloaded: ${listed(unrated, 2)}.`,
    leftOut.length && `Left out, since no supply reaches them: ${listed(leftOut, 2)}.`,
  ].filter(Boolean);
}

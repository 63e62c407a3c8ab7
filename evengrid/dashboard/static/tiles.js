// The headline figures' tiles, and the sentence below them.

import { byId, html, set, write } from "./dom.js";
import { listed } from "./format.js";

export class Tile {
  constructor(id, label, explanation, onClick = null) {
    const parts = [html("span", {}, label), (this.value = html("b", { id })), (this.note = html("small"))];
    this.node = html(onClick ? "button" : "div", { class: "card tile", title: explanation }, ...parts);
    if (onClick) this.node.addEventListener("click", () => this.subject && onClick(this.subject, true));
    byId("summary").append(this.node);
  }

  show(value, note, alarming = false, subject = null) {
    write(this.value, value);
    write(this.note, note);
    this.node.classList.toggle("alarming", alarming);
    this.subject = subject;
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

export function showVerdict(tone, text) {
  set(byId("verdict"), { "data-tone": tone });
  write(byId("verdict"), text);
}

// An agent's reasons in its own words, under a law that gives any.

import { html } from "../dom.js";

const NOTHING = "It names no limit here, and no device that yields.";

export class AgentAccount {
  #list = html("ul", { class: "account" });
  #listed = "";
  node = html("div", { hidden: "" }, html("h3", {}, "Its agent says"), this.#list);

  show(status) {
    const why = status?.online ? status.why : undefined;
    this.node.hidden = !why;
    const listed = JSON.stringify(why);
    if (!why || listed === this.#listed) return;
    this.#listed = listed;
    this.#list.replaceChildren(...(why.length ? why : [NOTHING]).map((text) => html("li", {}, text)));
  }
}

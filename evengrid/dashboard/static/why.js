// The "Why" panel: the optimum that solve finds for the shown instant, and whether the site is at it.

import { byId, html, set, write } from "./dom.js";
import { NONE, active, capitalised, count, fixed, percent, seconds } from "./format.js";

/** An optimum that is younger than this passes without remark, so that a moving sun does not make one flicker. */
const NOTABLE_LAG_S = 1;
const HEADINGS = {
  violated: "Violated even at the optimum",
  strained: "Out of reach even at the optimum",
  binding: "What binds at the optimum, and who yields",
};

export class WhyPanel {
  #listed = "";
  #heldBack = "";

  constructor(grid, onSelect) {
    this.onSelect = onSelect;
    this.devices = new Map(grid.devices.map((device, index) => [device.id, index]));
    byId("why").hidden = !grid.has_voltages;
  }

  /** `isFaulty` says that the headline is red, which nothing here may contradict by being green. */
  show({ why, moment, stale }, isFaulty) {
    byId("why").hidden = !why; // it takes voltages, and every reading
    if (!why) return;
    const lagS = why.earlier_s === null ? 0 : moment.plant.t_s - why.earlier_s;
    // A limit that has broken since the solve makes even a young one out of date.
    const isOld = lagS >= NOTABLE_LAG_S || (why.earlier_s !== null && isFaulty && why.standing !== "worse" && gravestOf(why) !== "violated");
    const { word, tone, text } = stale ? { word: "stale", tone: "calm", text: "" } : standingOf(why, isFaulty);
    write(byId("standing"), isOld && !stale ? "out of date" : word);
    set(byId("standing"), { "data-tone": isOld ? "calm" : tone });
    write(byId("why-note"), isOld ? `The site has changed. This was the optimum ${seconds(lagS)} ago; the next is being solved.` : text);
    for (const column of ["now", "optimum"]) {
      const { cost_per_h: costPerH = null, loading = null } = why[column] ?? {};
      write(byId(`cost-${column}`), costPerH === null ? NONE : fixed(costPerH, 2));
      write(byId(`loading-${column}`), percent(loading));
    }
    this.#list(why.account);
    this.#listHeldBack(stale ? null : why.held_back);
  }

  #listHeldBack(heldBack) {
    const listed = JSON.stringify(heldBack);
    if (listed === this.#heldBack) return;
    this.#heldBack = listed;
    if (!heldBack) return byId("held-back").replaceChildren();
    const { kw, causes, more_causes: more } = heldBack;
    const items = causes.map((text) => html("li", {}, text));
    if (more) items.push(html("li", { class: "muted" }, `and ${count(more, "more cause")}`));
    byId("held-back").replaceChildren(html("h3", {}, kw ? `Up to ${active(kw)} held back` : "Room held back"), html("ul", { class: "binding" }, ...items));
  }

  /** Lists the reasons. The list is rebuilt only when it differs, so that its text can be selected. */
  #list(account) {
    const listed = JSON.stringify(account);
    if (listed === this.#listed) return;
    this.#listed = listed;
    const { reasons = [], more_reasons: more = 0, more_violated: moreViolated = 0 } = account ?? {};
    const section = (grade) => {
      const items = reasons.filter((reason) => reason.grade === grade).map((reason) => this.#item(reason));
      return items.length ? [html("h3", {}, HEADINGS[grade]), html("ul", { class: grade }, ...items)] : [];
    };
    const remarks = [
      account && !reasons.length && "At the optimum no limit binds, and no device yields.",
      reasons.some(({ moves }) => moves.some((move) => move.is_shared)) && "* One move that serves several limits.",
      more > 0 && `And ${count(more, "more limit")}, ${moreViolated} of them violated.`,
    ];
    byId("violated").replaceChildren(...section("violated"), ...section("strained"));
    byId("reasons").replaceChildren(...section("binding"), ...remarks.filter(Boolean).map((text) => html("p", { class: "muted" }, text)));
  }

  #item({ text, moves, more_moves: more }) {
    const rows = moves.map((move) => {
      // Not on the click, which is lost if the list is rebuilt while the button is down.
      const select = () => this.onSelect({ kind: "device", index: this.devices.get(move.device) }, true);
      const link = html("button", { class: "link", onmousedown: select, onclick: select }, move.device);
      return html("li", {}, link, ` ${move.text}${move.is_shared ? " *" : ""}`);
    });
    if (more) rows.push(html("li", { class: "muted" }, `and ${count(more, "more device")}`));
    return html("li", {}, html("strong", {}, capitalised(text)), html("ul", {}, ...rows));
  }
}

function gravestOf({ account }) {
  const grade = account?.reasons[0]?.grade;
  return grade === "binding" ? undefined : grade;
}

function standingOf(why, isFaulty) {
  const gravest = gravestOf(why);
  const tone = gravest === "violated" ? "bad" : gravest ? "warn" : isFaulty ? "calm" : "good";
  if (why.standing === "worse" && why.has_queue && !isFaulty && why.shortfalls.every((each) => each === "cost")) {
    const text = "Cars and loads that can pause take turns, least slack first, and one rises only after another has fallen. So the site costs more than the optimum of this instant, whose moves are listed.";
    return { word: "taking turns", tone, text };
  }
  if (why.standing === "worse" && why.held_back && !isFaulty && why.shortfalls.every((each) => each === "cost")) {
    const text = "The agents keep room for what has lately moved, so the site costs more than the optimum of this instant. The moves listed are the optimum’s.";
    return { word: "holding room back", tone: "calm", text };
  }
  const reached = (word) => (gravest === "violated" ? "limits cannot be met" : word);
  return {
    solving: { word: "solving", tone: "calm", text: "The optimum for this instant is not known yet." },
    unsolved: { word: "no optimum", tone: "warn", text: "Solve finds no optimum for this instant." },
    "at the optimum": { word: reached("at the optimum"), tone, text: "The site is at the optimum that solve finds." },
    "as good": {
      word: reached("as good as the optimum"),
      tone,
      text: "The site does as well as the optimum that solve finds, but by other moves than those listed.",
    },
    worse: {
      word: "not at the optimum",
      tone: isFaulty ? "bad" : "warn",
      text: `The site is worse than the optimum that solve finds, in: ${why.shortfalls.join(", ")}. The moves listed are the optimum’s, not the site’s.`,
    },
  }[why.standing];
}

// Ids cut to fit, and never so that two of them read alike.

import { shortened } from "./format.js";

const LEAST_LETTERS = 4;
const MOST_LETTERS = 40;
const context = document.createElement("canvas").getContext("2d");

/** The width of a text in pixels. `font` is a weight and a size, such as "600 12px". */
export function widthOf(text, font) {
  context.font = `${font} Inter, system-ui, sans-serif`;
  return context.measureText(text).width;
}

export class Names {
  #cuts = new Map();
  #fitted = new Map();

  constructor(ids) {
    this.ids = ids;
    const counts = new Map();
    for (const prefix of ids.flatMap(prefixesOf)) counts.set(prefix, (counts.get(prefix) ?? 0) + 1);
    /** The words that most ids begin with say nothing, and are the first to go. */
    this.shared = [...counts.keys()].filter((prefix) => counts.get(prefix) > Math.max(ids.length / 2, 1));
  }

  /** Cuts an id to at most `letters` letters. */
  cut(id, letters) {
    const key = `${letters} ${id}`;
    if (!this.#cuts.has(key)) this.#cuts.set(key, this.#cut(id, Math.max(letters, LEAST_LETTERS)));
    return this.#cuts.get(key);
  }

  /** Cuts an id to at most `roomPx` in `font`, but to no fewer than LEAST_LETTERS. */
  fit(id, roomPx, font) {
    const key = `${Math.floor(roomPx / 2)} ${font} ${id}`;
    if (!this.#fitted.has(key)) {
      let letters = Math.min([...id].length, MOST_LETTERS, Math.ceil(roomPx / 4));
      while (letters > LEAST_LETTERS && widthOf(this.cut(id, letters), font) > roomPx - 2) letters -= 1;
      this.#fitted.set(key, this.cut(id, letters));
    }
    return this.#fitted.get(key);
  }

  #cut(id, most) {
    const letters = [...id];
    if (letters.length <= most) return id;
    for (const prefix of this.shared.filter((each) => id.startsWith(each))) {
      const rest = id.slice(prefix.length);
      // Another shared beginning may leave the same rest of another id.
      const isOwn = this.shared.every((other) => other === prefix || !this.ids.includes(other + rest));
      if ([...rest].length < most && isOwn) return `…${rest}`;
    }
    const isOnly = (matches) => this.ids.every((other) => other === id || !matches(other));
    const words = id.split(/[\s_-]/);
    const [firstWord, lastWord] = [words[0], words.at(-1)].map((word) => [...word].length);
    // Whole words read best: "shed…" says more than "she…oof".
    if (firstWord < most && firstWord + lastWord >= most && isOnly((other) => other.startsWith(words[0]))) return `${words[0]}…`;
    const liked = lastWord < most - 1 ? lastWord : Math.floor((most - 1) / 2);
    const tails = [...Array(most - 1).keys()].sort((a, b) => Math.abs(a - liked - 0.1) - Math.abs(b - liked - 0.1));
    for (const count of tails) {
      const [head, tail] = [letters.slice(0, most - 1 - count), letters.slice(letters.length - count)].map((part) => part.join(""));
      const neat = head.replace(/[\s._-]+$/, "");
      if (isOnly((other) => other.startsWith(neat) && other.endsWith(tail))) return `${neat}…${tail}`;
    }
    for (let start = 1; start + most - 2 <= letters.length; start += 1) {
      const middle = letters.slice(start, start + most - 2).join("");
      if (isOnly((other) => other.includes(middle))) return `…${middle}…`;
    }
    return shortened(id, most);
  }
}

const prefixesOf = (id) => [...id.matchAll(/[\s_]+(?=\S)/g)].map((gap) => id.slice(0, gap.index + gap[0].length));

const byParts = new WeakMap();

/** The Names of a grid's list of buses or of devices, made once. */
export function namesOf(parts) {
  if (!byParts.has(parts)) byParts.set(parts, new Names(parts.map(({ id }) => id)));
  return byParts.get(parts);
}

/** A line's name, cut to fit. Each end is cut by itself, or a line between two long ids would read like one bus. */
export function lineName(grid, index, letters) {
  const { name, ends } = grid.lines[index];
  if ([...name].length <= letters) return name;
  return ends.map((bus) => namesOf(grid.buses).cut(grid.buses[bus].id, Math.floor((letters - 2) / 2))).join(" – ");
}

// Building and updating elements. Text only ever goes in as text, so no name can become markup.

export const byId = (id) => document.getElementById(id);

function fill(node, attributes, children) {
  for (const [key, value] of Object.entries(attributes)) {
    if (key.startsWith("on")) node.addEventListener(key.slice(2), value);
    else node.setAttribute(key, value);
  }
  node.append(...children);
  return node;
}

export const html = (tag, attributes = {}, ...children) => fill(document.createElement(tag), attributes, children);

export const svg = (tag, attributes = {}, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

// Writing only what differs spares the layout, and leaves selected text selected.
export function set(node, attributes) {
  for (const key in attributes) {
    const value = String(attributes[key]);
    if (node.getAttribute(key) !== value) node.setAttribute(key, value);
  }
}

export function write(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

/** A class list from names, and from an object of flags. */
export const classes = (names, flags) => [names, ...Object.keys(flags).filter((key) => flags[key])].join(" ");

/** A list of labelled values that is updated in place. A row whose value is null is left out. */
export class Facts {
  node = html("dl");
  #rows = new Map();

  show(rows) {
    const shown = new Set();
    for (const [label, value] of rows) {
      if (!this.#rows.has(label)) {
        this.#rows.set(label, this.node.appendChild(html("div", {}, html("dt", {}, label), html("dd"))));
      }
      if (value === null) continue;
      write(this.#rows.get(label).lastChild, value);
      shown.add(label);
    }
    for (const [label, row] of this.#rows) row.hidden = !shown.has(label);
  }
}

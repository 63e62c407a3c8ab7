// The search field. It finds a bus, a device or a line by its id or its label, and Enter goes on to the next match.

import { byId, html, set } from "./dom.js";

/** `select` and `isSelected` get { kind, index }. */
export function offerSearch(grid, { select, isSelected }) {
  const entriesOf = (kind, parts) => parts.map(({ id, name, label = "" }, index) => ({ kind, index, id: id ?? name, label }));
  const entries = [...entriesOf("bus", grid.buses), ...entriesOf("device", grid.devices), ...entriesOf("line", grid.lines)];
  const what = grid.devices.length ? "bus, device or line" : "bus or line";
  for (const { id, label } of entries) byId("part-names").append(html("option", { value: id }, label));
  const find = byId("find");
  set(find, { "aria-label": `Find a ${what}`, title: `Find a ${what}. Enter goes on to the next match` });
  let turn = 0;
  const search = () => {
    const typed = find.value.trim();
    const matches = typed ? matchesOf(entries, typed) : [];
    // A match that is still selected is left for the next, and one that is not is shown again.
    const last = matches[turn % matches.length];
    if (last && isSelected(last)) turn += 1;
    if (last) select(matches[turn % matches.length]);
    find.setCustomValidity(typed && !last ? `No ${what} has that in its name.` : "");
    find.reportValidity();
  };
  find.addEventListener("input", ({ inputType }) => {
    turn = 0;
    find.setCustomValidity("");
    // A name that is picked from the list is not typed, and needs no Enter.
    if (find.value && (inputType ?? "insertReplacementText") === "insertReplacementText") select(matchesOf(entries, find.value)[0]);
  });
  find.addEventListener("keydown", ({ key, isComposing }) => key === "Enter" && !isComposing && search());
}

/** The entries that match, the best first. */
function matchesOf(entries, typed) {
  const folded = typed.toLowerCase();
  const tests = [
    ({ id }) => id === typed,
    ({ id }) => id.toLowerCase() === folded,
    ({ label }) => label.toLowerCase() === folded,
    ({ id }) => id.toLowerCase().includes(folded),
    ({ label }) => label.toLowerCase().includes(folded),
  ];
  return [...new Set(tests.flatMap((test) => entries.filter(test)))];
}

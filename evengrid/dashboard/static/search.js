// Finds a bus or a device by its id or its label.

import { byId, html, set } from "./dom.js";

export function offerSearch(grid, onFound) {
  const entriesOf = (kind, parts = []) => parts.map(({ id, label = "" }, index) => ({ kind, index, id, label }));
  const entries = [...entriesOf("bus", grid.buses), ...entriesOf("device", grid.devices)];
  const what = grid.devices ? "bus or device" : "bus";
  for (const { id, label } of entries) byId("bus-names").append(html("option", { value: id }, label));
  const find = byId("find");
  set(find, { placeholder: grid.devices ? "Find by name" : "Find a bus", "aria-label": `Find a ${what}` });
  find.addEventListener("input", () => find.setCustomValidity(""));
  find.addEventListener("change", () => {
    const found = bestMatch(entries, find.value.trim());
    if (found) onFound({ kind: found.kind, index: found.index });
    find.setCustomValidity(!found && find.value ? `No ${what} has that in its name.` : "");
    find.reportValidity();
  });
}

function bestMatch(entries, typed) {
  const folded = typed.toLowerCase();
  const tests = [
    ({ id }) => id === typed,
    ({ id }) => id.toLowerCase() === folded,
    ({ label }) => label.toLowerCase() === folded,
    ({ id }) => id.toLowerCase().includes(folded),
    ({ label }) => label.toLowerCase().includes(folded),
  ];
  return typed ? tests.map((test) => entries.find(test)).find(Boolean) : undefined;
}

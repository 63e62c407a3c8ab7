// Numbers and names as the page shows them.

export const NONE = "–";
export const fixed = (value, digits) => (Number(value.toFixed(digits)) + 0).toFixed(digits).replace("-", "−");

export const percent = (share, digits = 1) => (share == null ? NONE : `${fixed(100 * share, digits)}%`);
export const hertz = (hz) => (hz == null ? NONE : `${fixed(hz, 3)} Hz`);
export const seconds = (s, digits = 1) => `${fixed(s, digits)} s`;
export const count = (number, one, many = `${one}s`) => `${number.toLocaleString("en")} ${number === 1 ? one : many}`;

/** The unit that suits a power, and its size in kW. */
export function unitFor(kw) {
  const size = Math.abs(kw);
  return size >= 1e6 ? ["GW", 1e6] : size >= 1e3 ? ["MW", 1e3] : ["kW", 1];
}

/** At most this many significant digits, and no more decimals than that. */
export const figures = (value, digits) =>
  String(Number(Number(value.toFixed(digits)).toPrecision(digits))).replace("-", "−");

export const power = (kw, digits = 4, [unit, size] = unitFor(kw)) =>
  kw == null ? NONE : `${figures(kw / size, digits)} ${unit}`;

// As in the terminal view: a line that is held at its rating is not overloaded.
export const isOverload = (loading) => loading > 1.0005;

export const levelOf = (loading, overloaded) =>
  overloaded ? "over" : loading >= 0.85 ? "heavy" : loading >= 0.5 ? "medium" : "light";

/** Cut in the middle, since the names of one grid tend to differ at their ends. */
export function shortened(name, most) {
  const letters = [...name];
  if (letters.length <= most) return name;
  const tail = Math.floor((most - 1) / 2);
  return `${letters.slice(0, most - 1 - tail).join("")}…${letters.slice(-tail).join("")}`;
}

export const listed = (names, most = 3) =>
  names.length <= most + 1 ? names.join(", ") : `${names.slice(0, most).join(", ")} and ${names.length - most} more`;

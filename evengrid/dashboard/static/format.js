// Numbers and names as the page shows them.

export const NONE = "–";
const MOST_DIGITS = 6;
const NEXT_TO_NOTHING_KW = 0.005;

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

/** Formats a value with at most `digits` significant digits, and no more decimals than that. */
export const figures = (value, digits) =>
  String(Number(Number(value.toFixed(digits)).toPrecision(digits))).replace("-", "−");

export const power = (kw, digits = 4, [unit, size] = unitFor(kw)) =>
  kw == null ? NONE : `${figures(kw / size, digits)} ${unit}`;

/** Formats a value with more digits where fewer would make it read as the limit that it has broken. */
function apartFrom(limit, value, digits) {
  while (limit !== null && digits < MOST_DIGITS && fixed(value, digits) === fixed(limit, digits)) digits += 1;
  return fixed(value, digits);
}

export const perUnit = (pu, brokenPu = null) => `${apartFrom(brokenPu, pu, 3)} pu`;
export const loadingText = (loading, overloaded) => `${apartFrom(overloaded ? 100 : null, 100 * loading, 1)}%`;
export const bandText = (bus) => `${figures(bus.low_pu, 4)} to ${figures(bus.high_pu, 4)} pu`;
export const volts = (kv) => (kv < 1 ? `${fixed(1000 * kv, 0)} V` : `${figures(kv, 4)} kV`);
export const amperes = (a) => (a >= 1e4 ? `${figures(a / 1000, 3)} kA` : `${fixed(a, a < 100 ? 1 : 0)} A`);

const inUnits = (ending) => (value, digits = 3) => {
  const [unit, size] = unitFor(value);
  return power(isNothing(value) ? 0 : value, digits, [unit.replace("W", ending), size]);
};

export const active = inUnits("W");
export const reactive = inUnits("var");
export const apparent = inUnits("VA");
export const energy = inUnits("Wh");

/** A value of one of the server's measures. Without `digits`, it has as few as it needs. */
export function measureText(value, { unit, digits }) {
  if (unit === "kW") return active(value);
  return `${digits === undefined ? figures(value, 4) : fixed(value, digits)}${unit === "%" ? "" : " "}${unit}`;
}

export const isNothing = (kw) => Math.abs(kw) < NEXT_TO_NOTHING_KW;

/** A power into the grid, with an arrow in place of its sign. */
export function directed(value, inUnit = active) {
  return isNothing(value) ? inUnit(0) : `${value > 0 ? "▴" : "▾"} ${inUnit(Math.abs(value))}`;
}

/** What an agent asks of a device, in words. */
export function askedText({ p_kw: pKw = null, q_kvar: qKvar = null, current_a: currentA = null }) {
  if (currentA !== null) return currentA ? `at most ${amperes(currentA)}` : "off";
  return [pKw !== null && active(pKw, 4), qKvar !== null && reactive(qKvar)].filter(Boolean).join(", ") || "nothing";
}

export const PHASES = ["L1", "L2", "L3"];
export const CONDUCTORS = [...PHASES, "N", "unbalance"];

/** What one of a line's conductors carries. The unbalance between its phases counts as one, in kVA. */
export const conductorAmount = ({ currentA, unbalanceKva }) => (currentA === undefined ? apparent(unbalanceKva) : amperes(currentA));

/** A line's or a bus's name with the conductor that is meant, if any. */
export const onConductor = (name, conductor) => (conductor ? `${name} (${conductor === "N" ? "neutral" : conductor})` : name);

export const capitalised = (text) => text[0].toUpperCase() + text.slice(1);

/** Cuts a name in the middle, since the names of one grid tend to differ at their ends. */
export function shortened(name, most) {
  const letters = [...name];
  if (letters.length <= most) return name;
  const tail = Math.floor((most - 1) / 2);
  return `${letters.slice(0, most - 1 - tail).join("")}…${letters.slice(-tail).join("")}`;
}

export const listed = (names, most = 3) =>
  names.length <= most + 1 ? names.join(", ") : `${names.slice(0, most).join(", ")} and ${names.length - most} more`;

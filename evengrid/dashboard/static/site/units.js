// A site's quantities as the page shows them.

import { figures, fixed, power, unitFor } from "../format.js";

const MOST_DIGITS = 6;
const NEXT_TO_NOTHING_KW = 0.005;

/** With more digits where fewer would make a value that is beyond its limit read as the limit. */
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
  return power(Math.abs(value) < NEXT_TO_NOTHING_KW ? 0 : value, digits, [unit.replace("W", ending), size]);
};

export const active = inUnits("W");
export const reactive = inUnits("var");
export const apparent = inUnits("VA");
export const energy = inUnits("Wh");

export const isNothing = (kw) => Math.abs(kw) < NEXT_TO_NOTHING_KW;

/** A power into the grid, with an arrow in place of its sign. */
export function directed(value, inUnit = active) {
  return isNothing(value) ? inUnit(0) : `${value > 0 ? "▴" : "▾"} ${inUnit(Math.abs(value))}`;
}

// The scenario's clock. Every argument is in the run's seconds, and without a clock so is every text.

import { seconds } from "./format.js";

const [MINUTE_S, HOUR_S, DAY_S] = [60, 3600, 86400];
const STEPS_S = [
  ...[1, 2, 5, 10, 15, 30].flatMap((count) => [count, count * MINUTE_S]),
  ...[1, 2, 3, 6, 12].map((count) => count * HOUR_S),
  ...[1, 2, 7, 14, 28, 91, 364].map((count) => count * DAY_S),
].sort((a, b) => a - b);
const LATEST_S = 2.5e11;

let clock = null;

/** Takes the server's description of the clock, or null if the page shows the run's seconds. */
export function setClock(description) {
  clock = description;
}

export const hasClock = () => Boolean(clock);
export const speedUp = () => clock?.speed_up ?? 1;

export function spanText(spanS) {
  if (spanS < MINUTE_S - 0.005) return spanS && spanS < 0.005 ? "an instant" : `${Number(spanS.toFixed(2))} s`;
  const isShort = Math.round(spanS) < 10 * MINUTE_S;
  const [units, count] = isShort ? [["min", "s"], Math.round(spanS)] : [["h", "min"], Math.round(spanS / MINUTE_S)];
  return [Math.floor(count / 60), count % 60].flatMap((part, n) => (part ? [`${part} ${units[n]}`] : [])).join(" ");
}

export const span = (spanS) => (clock ? spanText(spanS * clock.speed_up) : seconds(spanS, 2));

/** The clock's seconds since 1970, or null where none runs. */
function readingAt(timeS, by = clock) {
  const beganS = by?.starts_s.findLast((each) => each <= timeS + 1e-6);
  if (beganS === undefined) return null;
  const readingS = (by.origin_s ?? 0) + Math.max(timeS - beganS, 0) * by.speed_up;
  return readingS < LATEST_S ? readingS : null;
}

const zoneFormats = new Map();

/** The zone's name at a reading, and the seconds that its rules add to that reading. */
function zoneAt(readingS, { zone, has_rules: hasRules }) {
  if (!hasRules) return { name: zone, offsetS: 0 };
  if (!zoneFormats.has(zone)) {
    const numbers = Object.fromEntries(["year", "month", "day", "hour", "minute", "second"].map((part) => [part, "numeric"]));
    zoneFormats.set(zone, new Intl.DateTimeFormat("en-GB", { ...numbers, hourCycle: "h23", timeZone: zone, timeZoneName: "short" }));
  }
  const wholeS = Math.round(readingS);
  const parts = Object.fromEntries(zoneFormats.get(zone).formatToParts(1000 * wholeS).map(({ type, value }) => [type, value]));
  const wallMs = Date.UTC(parts.year, parts.month - 1, parts.day, parts.hour, parts.minute, parts.second);
  return { name: parts.timeZoneName, offsetS: wallMs / 1000 - wholeS };
}

function partsOf(readingS, withSeconds, by = clock) {
  const { name: zone, offsetS } = zoneAt(readingS, by);
  const wallS = Math.round(readingS) + offsetS;
  const iso = new Date(1000 * wallS).toISOString();
  const day = by.dated ? iso.slice(0, 10) : `day ${Math.floor(wallS / DAY_S) + 1}`;
  return { day, time: iso.slice(11, withSeconds ? 19 : 16), zone };
}

/**
 * A time as text. `digits` is for the run's seconds. A `brief` time has no date on the first day, and no zone until
 * that changes. `by` is the clock of an earlier run of the plant.
 */
export function moment(timeS, digits = 1, brief = false, by = clock) {
  const readingS = readingAt(timeS, by);
  if (readingS === null) return seconds(timeS, digits);
  if (by.origin_s === null) return spanText(readingS);
  const { day, time, zone } = partsOf(readingS, by.speed_up < MINUTE_S, by);
  const first = partsOf(by.origin_s, false, by);
  const showsDay = day !== first.day || (by.dated && !brief);
  return [showsDay && day, time, (!brief || zone !== first.zone) && zone].filter(Boolean).join(" ");
}

/** The hours from a time of the run until the clock next shows this time of day, or null if it shows none. */
export function hoursUntil(timeS, secondOfDay) {
  const readingS = readingAt(timeS);
  if (readingS === null || clock.origin_s === null) return null;
  const { offsetS } = zoneAt(readingS, clock);
  const aheadS = DAY_S - ((((readingS + offsetS - secondOfDay) % DAY_S) + DAY_S) % DAY_S);
  return (aheadS + offsetS - zoneAt(readingS + aheadS, clock).offsetS) / HOUR_S;
}

/** A time axis's ticks at round times of the clock, or null where the run's seconds must do. */
export function ticksOf([fromS, toS], most) {
  const stepS = clock && STEPS_S.find((each) => each >= ((toS - fromS) * clock.speed_up) / most);
  if (!stepS) return null;
  const originS = clock.origin_s ?? 0;
  const ticks = clock.starts_s.flatMap((beganS, n) => {
    // The last tick of one playing would run into the first of the next.
    const stopS = Math.min((clock.starts_s[n + 1] ?? Infinity) - (0.8 * stepS) / clock.speed_up, toS) + 1e-6;
    const found = [];
    const timeOf = (readingS) => beganS + (readingS - originS) / clock.speed_up;
    const startS = readingAt(Math.max(fromS, beganS));
    if (startS === null) return [];
    for (let readingS = roundFrom(startS, stepS); timeOf(readingS) <= stopS && found.length <= most; readingS = roundFrom(readingS + 0.6 * stepS, stepS)) {
      found.push({ timeS: timeOf(readingS), label: tickLabel(readingS, stepS) });
    }
    return found;
  });
  return ticks.length ? ticks : null;
}

/** The first reading from this one on at which the wall clock shows a multiple of the step. */
function roundFrom(readingS, stepS) {
  const { offsetS } = zoneAt(readingS, clock);
  return Math.ceil((readingS + offsetS) / stepS) * stepS - offsetS;
}

function tickLabel(readingS, stepS) {
  if (clock.origin_s === null) return spanText(readingS);
  const { day, time } = partsOf(readingS, stepS < MINUTE_S);
  return stepS >= DAY_S ? day : time;
}

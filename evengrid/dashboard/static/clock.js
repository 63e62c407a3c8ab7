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

function spanText(spanS) {
  if (spanS < MINUTE_S - 0.005) return spanS && spanS < 0.005 ? "an instant" : `${Number(spanS.toFixed(2))} s`;
  const isShort = Math.round(spanS) < 10 * MINUTE_S;
  const [units, count] = isShort ? [["min", "s"], Math.round(spanS)] : [["h", "min"], Math.round(spanS / MINUTE_S)];
  return [Math.floor(count / 60), count % 60].flatMap((part, n) => (part ? [`${part} ${units[n]}`] : [])).join(" ");
}

export const span = (spanS) => (clock ? spanText(spanS * clock.speed_up) : seconds(spanS, 2));

/** The clock's reading in seconds, or null where none runs. */
function readingAt(timeS) {
  const beganS = clock?.starts_s.findLast((each) => each <= timeS + 1e-6);
  if (beganS === undefined) return null;
  const readingS = (clock.origin_s ?? 0) + Math.max(timeS - beganS, 0) * clock.speed_up;
  return readingS < LATEST_S ? readingS : null;
}

function partsOf(readingS, withSeconds) {
  const iso = new Date(1000 * Math.round(readingS)).toISOString();
  const day = clock.dated ? iso.slice(0, 10) : `day ${Math.floor(Math.round(readingS) / DAY_S) + 1}`;
  return { day, time: iso.slice(11, withSeconds ? 19 : 16) };
}

/** A time as text. `digits` is for the run's seconds, and a `brief` time has no date on the first day. */
export function moment(timeS, digits = 1, brief = false) {
  const readingS = readingAt(timeS);
  if (readingS === null) return seconds(timeS, digits);
  if (clock.origin_s === null) return spanText(readingS);
  const { day, time } = partsOf(readingS, clock.speed_up < MINUTE_S);
  const isFirstDay = day === partsOf(clock.origin_s).day;
  return isFirstDay && (brief || !clock.dated) ? time : `${day} ${time}`;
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
    const firstS = Math.ceil((readingAt(Math.max(fromS, beganS)) ?? Infinity) / stepS) * stepS;
    for (let readingS = firstS; timeOf(readingS) <= stopS && found.length <= most; readingS += stepS) {
      found.push({ timeS: timeOf(readingS), label: tickLabel(readingS, stepS) });
    }
    return found;
  });
  return ticks.length ? ticks : null;
}

function tickLabel(readingS, stepS) {
  if (clock.origin_s === null) return spanText(readingS);
  const { day, time } = partsOf(readingS, stepS < MINUTE_S);
  return stepS >= DAY_S ? day : time;
}

// The icon and the name of each role of device, the transformer, and the indicators of voltage and loading.
// Each is centred, and about 24 px across.

import { classes, set, svg } from "./dom.js";

const CHARGE_PX = 17;
const BAND_PX = 32;
const LEAST_BEYOND_PX = 3;
const MOST_BEYOND_PX = 7;
const BAR_PX = 12;
const BAR_PITCH_PX = 4;

const body = (tag, attributes) => svg(tag, { class: "body", ...attributes });
const strokes = (d) => svg("path", { class: "strokes", d });

export const ROLES = {
  grid: {
    name: "mains",
    parts: () => [
      body("rect", { x: -10, y: -10, width: 20, height: 20 }),
      strokes("M-10-10L10 10M10-10L-10 10M0-10L10 0L0 10L-10 0Z"),
    ],
  },
  pv: {
    name: "PV",
    parts: () => [
      svg("circle", { class: "clearing", r: 12 }),
      svg("circle", { class: "core", r: 5 }),
      strokes("M0-8v-3M0 8v3M-8 0h-3M8 0h3M-5.7-5.7l-2.1-2.1M5.7 5.7l2.1 2.1M5.7-5.7l2.1-2.1M-5.7 5.7l-2.1 2.1"),
    ],
  },
  battery: {
    name: "battery",
    parts: () => [
      body("rect", { x: -12, y: -7.5, width: 22, height: 15, rx: 2.5 }),
      strokes("M12-3v6"),
      svg("rect", { class: "core charge", x: -9.5, y: -5, width: CHARGE_PX / 2, height: 10 }),
    ],
  },
  generator: {
    name: "generator",
    parts: () => [body("circle", { r: 11 }), strokes("M3.8-3.6A5.2 5.2 0 1 0 5.2 .4H.8")],
  },
  load: {
    name: "flexible load",
    parts: () => [body("path", { d: "M-11-9H11L0 11Z" }), strokes("M-4-4H4M-2 0H2")],
  },
};

/** The kinds that do not look like their role. Other generation than PV gets no sun. */
const KIND_PARTS = {
  wind: () => [body("circle", { r: 11 }), strokes("M0 0V-8M0 0L7 4M0 0L-7 4")],
  charger: () => [body("rect", { x: -9, y: -11, width: 18, height: 22, rx: 4 }), strokes("M2-6L-3 1H3L-2 7")],
  hydro: () => [body("circle", { r: 11 }), strokes("M-6-2.5q3-4 6 0t6 0M-6 3q3-4 6 0t6 0")],
};

/** A kind that is not itself a role goes by the name in the site's file. */
export const kindName = ({ kind, role }) => (kind === role ? ROLES[role].name : kind);

export function iconOf({ kind, role }) {
  const ofRole = ROLES[role === "pv" && kind !== "pv" ? "generator" : role].parts;
  return svg("g", { class: "icon" }, ...(Object.hasOwn(KIND_PARTS, kind) ? KIND_PARTS[kind] : ofRole)());
}

export const showCharge = (icon, soc) => set(icon.querySelector(".charge"), { width: (CHARGE_PX * soc).toFixed(1) });

export function transformerIcon() {
  const windings = (look) => [-4.5, 4.5].map((cx) => svg("circle", { class: look, cx, r: 7.5 }));
  return svg("g", { class: "transformer" }, ...windings("clearing"), ...windings("winding"));
}

/** A bus's voltage against its own band: the band is the bar, and a voltage outside it lies beyond the bar's end. */
export class VoltageIndicator {
  node = svg("g", { class: "indicator" });

  constructor(bus) {
    this.bus = bus;
  }

  /** Takes one { voltagePu, violating } for a bus, or one for each phase, which then gets a thin bar of its own. */
  show(voltages) {
    if (this.node.children.length !== voltages.length) this.node.replaceChildren(...voltages.map((_, n) => barOf(n, voltages.length)));
    const { low_pu: lowPu, high_pu: highPu } = this.bus;
    voltages.forEach(({ voltagePu, violating }, n) => {
      const px = BAND_PX * ((voltagePu - lowPu) / (highPu - lowPu) - 0.5);
      const beyondPx = Math.min(Math.abs(px) - BAND_PX / 2 + LEAST_BEYOND_PX, MOST_BEYOND_PX);
      const x = violating ? Math.sign(px) * (BAND_PX / 2 + beyondPx) : px;
      set(this.node.children[n].lastChild, { class: classes("needle", { violating }), transform: `translate(${x.toFixed(1)})` });
    });
  }
}

function barOf(row, rows) {
  const [bandPx, needlePx] = rows > 1 ? [3, 4] : [5, 9];
  const band = svg("rect", { class: "band", x: -BAND_PX / 2, y: -bandPx / 2, width: BAND_PX, height: bandPx, rx: 1 });
  const needle = svg("rect", { x: -1.5, y: -needlePx / 2, width: 3, height: needlePx, rx: 1 });
  return svg("g", { transform: `translate(0 ${needlePx * (row - (rows - 1) / 2)})` }, band, needle);
}

/** The loadings of L1, L2, L3 and the neutral, as upright bars that are full at the rating. */
export class LoadingBars {
  static WIDTH_PX = 4 * BAR_PITCH_PX;
  #bars = [0, 1, 2, 3].map((n) => svg("rect", { x: n * BAR_PITCH_PX, width: BAR_PITCH_PX - 1 }));
  #tracks = this.#bars.map((_, n) => svg("rect", { class: "track", x: n * BAR_PITCH_PX, y: -BAR_PX / 2, width: BAR_PITCH_PX - 1, height: BAR_PX }));
  node = svg("g", { class: "bars" }, ...this.#tracks, ...this.#bars);

  show(conductors) {
    this.#bars.forEach((bar, n) => {
      const px = Number((BAR_PX * Math.min(conductors[n].loading, 1)).toFixed(1));
      set(bar, { class: classes("level", { violating: conductors[n].violating }), y: BAR_PX / 2 - px, height: px });
    });
  }
}

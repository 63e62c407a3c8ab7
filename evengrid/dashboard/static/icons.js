// The icon and the name of each role of device, the transformer, and the voltage indicator.
// Each is centred, and about 24 px across.

import { set, svg } from "./dom.js";

const CHARGE_PX = 17;
const BAND_PX = 32;
const LEAST_BEYOND_PX = 3;
const MOST_BEYOND_PX = 7;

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

/** A voltage against its own band: the band is the bar, and a voltage outside it lies beyond the bar's end. */
export class VoltageIndicator {
  constructor(bus) {
    this.bus = bus;
    this.needle = svg("rect", { class: "needle", x: -1.5, y: -4.5, width: 3, height: 9, rx: 1 });
    const band = svg("rect", { class: "band", x: -BAND_PX / 2, y: -2.5, width: BAND_PX, height: 5, rx: 1 });
    this.node = svg("g", { class: "indicator" }, band, this.needle);
  }

  show(voltagePu, outside = false) {
    const { low_pu: lowPu, high_pu: highPu } = this.bus;
    const px = BAND_PX * ((voltagePu - lowPu) / (highPu - lowPu) - 0.5);
    const beyondPx = Math.min(Math.abs(px) - BAND_PX / 2 + LEAST_BEYOND_PX, MOST_BEYOND_PX);
    const x = outside ? Math.sign(px) * (BAND_PX / 2 + beyondPx) : px;
    set(this.needle, { transform: `translate(${x.toFixed(1)})` });
  }
}

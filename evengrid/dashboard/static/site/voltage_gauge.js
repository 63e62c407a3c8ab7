// A voltage against its own band: the band is the bar, and a voltage outside it lies beyond the bar's end.

import { set, svg } from "../dom.js";

const BAND_PX = 32;
const LEAST_BEYOND_PX = 3;
const MOST_BEYOND_PX = 7;

export class VoltageGauge {
  constructor(bus) {
    this.bus = bus;
    this.needle = svg("rect", { class: "needle", x: -1.5, y: -4.5, width: 3, height: 9, rx: 1 });
    const band = svg("rect", { class: "band", x: -BAND_PX / 2, y: -2.5, width: BAND_PX, height: 5, rx: 1 });
    this.node = svg("g", { class: "gauge" }, band, this.needle);
  }

  show(voltagePu, outside = false) {
    const { low_pu: lowPu, high_pu: highPu } = this.bus;
    const px = BAND_PX * ((voltagePu - lowPu) / (highPu - lowPu) - 0.5);
    const beyondPx = Math.min(Math.abs(px) - BAND_PX / 2 + LEAST_BEYOND_PX, MOST_BEYOND_PX);
    const x = outside ? Math.sign(px) * (BAND_PX / 2 + beyondPx) : px;
    set(this.needle, { transform: `translate(${x.toFixed(1)})` });
  }
}

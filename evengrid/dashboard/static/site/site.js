// The parts of the page for a site.

import { byId, html, svg } from "../dom.js";
import { count } from "../format.js";
import { SiteBusPanel } from "./bus_panel.js";
import { SiteBusSymbol } from "./bus_symbol.js";
import { DevicePanel } from "./device_panel.js";
import { DeviceSymbol } from "./device_symbol.js";
import { KINDS, iconOf, transformerIcon } from "./icons.js";
import { SiteLinePanel } from "./line_panel.js";
import { SiteLineSymbol } from "./line_symbol.js";
import { siteCharts } from "./series.js";
import { SiteSummary } from "./summary.js";
import { VoltageGauge } from "./voltage_gauge.js";

export const SITE = {
  name: "site",
  symbols: { bus: SiteBusSymbol, line: SiteLineSymbol, device: DeviceSymbol },
  panels: { bus: SiteBusPanel, line: SiteLinePanel, device: DevicePanel },
  Summary: SiteSummary,
  spacing: {
    lying: { margin: [116, 144, 30, 36], widest: [210, 84], names: [76, 30], values: [114, 52] },
    upright: { margin: [28, 60, 30, 60], widest: [150, 150], names: [76, 44], values: [125, 54] },
  },
  about: ({ buses, devices }) => `${count(buses.length, "bus", "buses")} · ${count(devices.length, "device")}`,
  charts: siteCharts,
  prepare: extendLegend,
};

/** With the symbols that this site has. */
function extendLegend({ devices, lines }) {
  const entry = (look, symbol, words, scale = 0.58) =>
    html("li", {}, svg("svg", { class: look }, svg("g", { transform: `translate(11 7) scale(${scale})` }, symbol)), words);
  const gauge = new VoltageGauge({ low_pu: 0.9, high_pu: 1.1 });
  gauge.show(1.03);
  const kinds = Object.keys(KINDS).filter((kind) => devices.some((device) => device.kind === kind));
  byId("key").append(
    entry("", gauge.node, "voltage in its band"),
    ...(lines.some((line) => line.transformer) ? [entry("", transformerIcon(), "transformer", 0.8)] : []),
    ...kinds.map((kind) => entry(`device ${kind}-kind`, iconOf(kind), KINDS[kind].name)),
    html("li", {}, "▴ feeds in"),
    html("li", {}, "▾ draws"),
  );
}

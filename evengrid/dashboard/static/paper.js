// The parts of the page for the paper's model. site/site.js has the same for a site.

import { BusSymbol } from "./bus_symbol.js";
import { count } from "./format.js";
import { LineSymbol } from "./line_symbol.js";
import { BusPanel, LinePanel } from "./panels.js";
import { estimatesChart, frequencyChart, loadingChart, setpointsChart } from "./series.js";
import { Summary } from "./summary.js";

export const PAPER = {
  name: "paper",
  symbols: { bus: BusSymbol, line: LineSymbol },
  panels: { bus: BusPanel, line: LinePanel },
  Summary,
  spacing: {
    lying: { margin: [44, 44, 40, 50], widest: [150, 104], names: [58, 30], values: [68, 70] },
    upright: { margin: [26, 84, 30, 42], widest: [92, 150], names: [40, 54], values: [50, 76] },
  },

  about: ({ buses, suppliers }) => `${count(buses.length, "bus", "buses")} · ${count(suppliers.length, "supplier")}`,

  /** By the id of the element that each is drawn in. */
  charts(grid, samples, selection) {
    const selectedBus = selection?.kind === "bus" ? selection.index : null;
    return {
      loading: loadingChart(samples),
      estimates: estimatesChart(grid, samples, selectedBus),
      setpoints: setpointsChart(grid, samples, selectedBus),
      frequency: frequencyChart(grid, samples),
    };
  },
};

// The one-line diagram, with its key.

import { BusSymbol } from "./bus_symbol.js";
import { hasManyChargers } from "./cars.js";
import { DeviceSymbol } from "./device_symbol.js";
import { byId, classes, html, set, svg } from "./dom.js";
import { LoadingBars, ROLES, VoltageIndicator, iconOf, kindName, transformerIcon } from "./icons.js";
import { LineSymbol, tagPlaces } from "./line_symbol.js";
import { offerSearch } from "./search.js";
import { Viewport } from "./viewport.js";

const MOST_TAB_STOPS = 120;
const MOST_REDRAWN_BUSES = 200;
const MOST_SPACED_BUSES = 40;
const GESTURE_ENDS_MS = 120;
const MOST_NOTED = 24;
const TAG_PX = [58, 19];
/** The `spacing` of a Viewport. Voltages and devices need more room than suppliers. */
const SUPPLIER_SPACING = {
  lying: { margin: [44, 44, 40, 50], widest: [150, 104], names: [58, 30], values: [68, 70] },
  upright: { margin: [26, 84, 30, 42], widest: [92, 150], names: [40, 54], values: [50, 76] },
};
const VOLTAGE_SPACING = {
  lying: { margin: [116, 144, 30, 36], widest: [210, 84], names: [76, 30], values: [114, 52] },
  upright: { margin: [28, 60, 30, 60], widest: [150, 150], names: [76, 44], values: [125, 54] },
};
/** Beside a long list of cars the diagram is narrow, and has too many rows for its devices' texts to need a margin. */
const DEPOT_SPACING = { ...VOLTAGE_SPACING, lying: { ...VOLTAGE_SPACING.lying, margin: [24, 24, 20, 20] } };

export class Diagram {
  #now = null;
  #selection = null;
  #drawRequested = false;
  #drawnPitch = null;
  #gesture = null;

  /** `onSelect` gets { kind: "bus", "line" or "device", index }, or null. */
  constructor(grid, onSelect) {
    const parts = [...grid.buses, ...grid.devices];
    const extent = [0, 1].map((axis) => parts.reduce((most, part) => Math.max(most, part.place[axis]), 0));
    const buses = busbarReaches(grid).map((reach, i) => new BusSymbol(grid, i, reach));
    const lines = tagPlaces(grid, extent).map((place, k) => new LineSymbol(grid, k, place));
    const devices = grid.devices.map((_, n) => new DeviceSymbol(grid, n));
    this.busRows = rowsRoundBuses(grid);
    this.symbols = { bus: buses, line: lines, device: devices };
    const layer = (symbols, part) => symbols.reduce((group, each) => (group.append(each[part]), group), svg("g"));
    this.node = byId("diagram");
    const wires = [layer(devices, "stub"), layer(lines, "node"), layer(buses, "bar")];
    this.world = svg("g", {}, ...wires, layer(devices, "node"), layer(buses, "node"), layer(lines, "label"));
    if (parts.length + lines.length <= MOST_TAB_STOPS) {
      for (const { node } of [...buses, ...devices, ...lines]) set(node, { tabindex: 0 });
    }
    const spacing = hasManyChargers(grid) ? DEPOT_SPACING : grid.has_voltages ? VOLTAGE_SPACING : SUPPLIER_SPACING;
    this.view = new Viewport(this.node, extent, spacing, () => this.#followView());
    this.#listen(grid, onSelect);
    if (grid.has_voltages) extendKey(grid);
  }

  show(now, selection) {
    [this.#now, this.#selection] = [now, selection];
    this.#requestDraw();
  }

  goTo({ kind, index }) {
    this.view.goTo(this.symbols[kind][index].place);
  }

  /** Scroll the page, if the selection is off it or behind something that covers it from `bottomPx` down. */
  keepInSight({ kind, index }, bottomPx) {
    const { view } = this;
    const y = this.node.getBoundingClientRect().top + view.origin[1] + view.pixelsOf(this.symbols[kind][index].place)[1];
    if (y < 30 || y > bottomPx - 50) scrollBy({ top: y - bottomPx / 2, behavior: "smooth" });
  }

  #listen(grid, onSelect) {
    const select = ({ target }) => {
      const data = target.closest("[data-bus], [data-line], [data-device]")?.dataset ?? {};
      const kind = Object.keys(this.symbols).find((each) => each in data);
      onSelect(kind ? { kind, index: Number(data[kind]) } : null);
    };
    this.node.addEventListener("click", (event) => this.view.dragged || select(event));
    this.node.addEventListener("keydown", (event) => {
      if (event.key !== "Enter" && event.key !== " ") return;
      event.preventDefault();
      select(event);
    });
    byId("zoom-in").addEventListener("click", () => this.view.zoom(1.8));
    byId("zoom-out").addEventListener("click", () => this.view.zoom(1 / 1.8));
    byId("zoom-fit").addEventListener("click", () => this.view.fit());
    const isSelected = ({ kind, index }) => this.#selection?.kind === kind && this.#selection.index === index;
    offerSearch(grid, { select: (found) => found && onSelect(found, true), isSelected });
  }

  /** Hundreds of buses are too slow to redraw during a gesture, so the last drawing is moved and stretched. */
  #followView() {
    const { origin, pitch, detail } = this.view;
    clearTimeout(this.#gesture);
    this.#gesture = null;
    const crowded = detail === "shape" && this.symbols.bus.length + this.symbols.device.length > MOST_REDRAWN_BUSES;
    if (!crowded || !this.#drawnPitch) return this.#requestDraw();
    const scale = pitch.map((px, axis) => px / this.#drawnPitch[axis]);
    set(this.world, { transform: `translate(${origin}) scale(${scale})` });
    this.#gesture = setTimeout(() => {
      this.#gesture = null;
      this.#requestDraw();
    }, GESTURE_ENDS_MS);
  }

  #requestDraw() {
    if (this.#drawRequested || this.#gesture) return;
    this.#drawRequested = true;
    requestAnimationFrame(() => {
      this.#drawRequested = false;
      if (this.#now && this.view.size[0]) this.#draw();
    });
  }

  #draw() {
    const [view, now, selection] = [this.view, this.#now, this.#selection];
    // Many devices crowd the rows, yet may leave ample room round the few buses.
    const detail = view.detail === "shape" ? view.detailAt(this.busRows) : view.detail;
    const chosen = selection && this.symbols[selection.kind][selection.index];
    const noted = detail === "shape" ? this.#worthNoting() : new Set();
    set(this.node, { class: classes(`shows-${detail}`, { zoomed: view.depth > 0 }) });
    this.node.style.setProperty("--target", `${Math.min(22, ...view.pitch).toFixed()}px`);
    set(this.world, { transform: `translate(${view.origin.map(Math.round)})` });
    for (const bus of this.symbols.bus) bus.draw(view, detail, now, bus === chosen);
    for (const device of this.symbols.device) device.draw(view, view.detail, now, device === chosen);
    for (const line of this.symbols.line) line.draw(view, detail, now, line === chosen, noted.has(line.index));
    this.#drawnPitch = view.pitch;
    if (!this.world.isConnected) this.node.append(this.world);
  }

  /** The lines that keep their tag from afar, where it has room: the worst, the overloaded, the opened. */
  #worthNoting() {
    const now = this.#now;
    const opened = now.grid.lines.flatMap(({ tie }, index) => (tie || now.moment.plant.closed[index] ? [] : [index]));
    const noted = new Map();
    for (const index of [now.moment.worst?.line, ...now.findings.overloaded, ...opened]) {
      if (index === undefined || noted.size >= MOST_NOTED) continue;
      const at = this.view.pixelsOf(this.symbols.line[index].place);
      const covers = (other) => TAG_PX.every((px, axis) => Math.abs(at[axis] - other[axis]) < px);
      if (this.view.shows(at, at) && ![...noted.values()].some(covers)) noted.set(index, at);
    }
    return new Set(noted.keys());
  }
}

/** The fewest rows between a bus and another bus or device in the column that its texts take. */
function rowsRoundBuses({ buses, devices }) {
  if (buses.length > MOST_SPACED_BUSES || !devices.length) return 1;
  const parts = [...buses, ...devices.filter(({ bus, place }) => place[0] > buses[bus].place[0])];
  const gapsOf = (bus) =>
    parts.filter((part) => part !== bus && part.place[0] > bus.place[0] - 1 && part.place[0] <= bus.place[0]).map(({ place }) => Math.abs(place[1] - bus.place[1]));
  return Math.max(Math.min(...buses.flatMap(gapsOf)), 1);
}

function busbarReaches(grid) {
  const reaches = grid.buses.map(() => [0, 0]);
  const extend = (bus, place) => {
    const aside = place[1] - grid.buses[bus].place[1];
    reaches[bus] = [Math.min(reaches[bus][0], aside), Math.max(reaches[bus][1], aside)];
  };
  for (const { ends } of grid.lines.filter((line) => !line.tie)) {
    const [parent, child] = [...ends].sort((a, b) => grid.buses[a].place[0] - grid.buses[b].place[0]);
    extend(parent, grid.buses[child].place);
  }
  for (const { bus, place } of grid.devices) extend(bus, place);
  return reaches;
}

/** Adds to the key the symbols that this site has. */
function extendKey({ devices, lines, is_unbalanced: isUnbalanced }) {
  const entry = (look, symbol, words, scale = 0.58) =>
    html("li", {}, svg("svg", { class: look }, svg("g", { transform: `translate(11 7) scale(${scale})` }, symbol)), words);
  const indicator = new VoltageIndicator({ low_pu: 0.9, high_pu: 1.1 });
  indicator.show((isUnbalanced ? [1.07, 0.97, 1.03] : [1.03]).map((voltagePu) => ({ voltagePu })));
  const bars = new LoadingBars();
  bars.show([0.9, 0.3, 0.6, 0.5].map((loading) => ({ loading })));
  set(bars.node, { transform: "translate(-8)" });
  const byRole = Object.keys(ROLES).flatMap((role) => devices.filter((device) => device.role === role));
  const byKind = new Map(byRole.map((device) => [kindName(device), device]));
  byId("key").append(
    ...(isUnbalanced ? [entry("", bars.node, "L1, L2, L3, N", 1)] : []),
    entry("", indicator.node, isUnbalanced ? "voltages in their band" : "voltage in its band", isUnbalanced ? 0.68 : 0.58),
    ...(lines.some((line) => line.transformer) ? [entry("", transformerIcon(), "transformer", 0.8)] : []),
    ...[...byKind].map(([name, device]) => entry(`device ${device.role}-role`, iconOf(device), name)),
    html("li", {}, "▴ feeds in"),
    html("li", {}, "▾ draws"),
  );
}

// The one-line diagram.

import { byId, classes, set, svg } from "./dom.js";
import { tagPlaces } from "./line_symbol.js";
import { lineAt } from "./reading.js";
import { offerSearch } from "./search.js";
import { Viewport } from "./viewport.js";

const MOST_TAB_STOPS = 120;
const MOST_REDRAWN_BUSES = 200;
const GESTURE_ENDS_MS = 120;
const MOST_NOTED = 24;
const TAG_PX = [58, 19];

export class Diagram {
  #now = null;
  #selection = null;
  #drawRequested = false;
  #drawnPitch = null;
  #gesture = null;

  /** `onSelect` gets { kind: "bus", "line" or "device", index }, or null. */
  constructor(grid, model, onSelect) {
    const parts = [...grid.buses, ...(grid.devices ?? [])];
    const extent = [0, 1].map((axis) => parts.reduce((most, part) => Math.max(most, part.place[axis]), 0));
    const buses = busbarReaches(grid).map((reach, i) => new model.symbols.bus(grid, i, reach));
    const lines = tagPlaces(grid, extent).map((place, k) => new model.symbols.line(grid, k, place));
    const devices = (grid.devices ?? []).map((_, n) => new model.symbols.device(grid, n));
    this.symbols = { bus: buses, line: lines, device: devices };
    const layer = (symbols, part) => symbols.reduce((group, each) => (group.append(each[part]), group), svg("g"));
    this.node = byId("diagram");
    const wires = [layer(devices, "stub"), layer(lines, "node"), layer(buses, "bar")];
    this.world = svg("g", {}, ...wires, layer(devices, "node"), layer(buses, "node"), layer(lines, "label"));
    if (parts.length + lines.length <= MOST_TAB_STOPS) {
      for (const { node } of [...buses, ...devices, ...lines]) set(node, { tabindex: 0 });
    }
    this.view = new Viewport(this.node, extent, model.spacing, () => this.#followView());
    this.#listen(grid, onSelect);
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
    offerSearch(grid, (found) => onSelect(found, true));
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
    const [view, now, selection, { detail }] = [this.view, this.#now, this.#selection, this.view];
    const chosen = selection && this.symbols[selection.kind][selection.index];
    const noted = detail === "shape" ? this.#worthNoting() : new Set();
    set(this.node, { class: classes(`shows-${detail}`, { zoomed: view.depth > 0 }) });
    this.node.style.setProperty("--target", `${Math.min(22, ...view.pitch).toFixed()}px`);
    set(this.world, { transform: `translate(${view.origin.map(Math.round)})` });
    for (const bus of this.symbols.bus) bus.draw(view, detail, now, bus === chosen);
    for (const device of this.symbols.device) device.draw(view, detail, now, device === chosen);
    for (const line of this.symbols.line) line.draw(view, detail, now, line === chosen, noted.has(line.index));
    this.#drawnPitch = view.pitch;
    if (!this.world.isConnected) this.node.append(this.world);
  }

  /** The lines that keep their tag from afar, where it has room: the worst, the overloaded, the opened. */
  #worthNoting() {
    const now = this.#now;
    const lines = now.grid.lines.map(({ tie }, index) => ({ tie, index, ...lineAt(now, index) }));
    const overloaded = lines.filter((line) => line.overloaded).sort((a, b) => b.loading - a.loading);
    const opened = lines.filter((line) => !line.closed && !line.tie);
    const noted = new Map();
    for (const index of [now.moment.worst?.line, ...[...overloaded, ...opened].map((line) => line.index)]) {
      if (index === undefined || noted.size >= MOST_NOTED) continue;
      const at = this.view.pixelsOf(this.symbols.line[index].place);
      const covers = (other) => TAG_PX.every((px, axis) => Math.abs(at[axis] - other[axis]) < px);
      if (this.view.shows(at, at) && ![...noted.values()].some(covers)) noted.set(index, at);
    }
    return new Set(noted.keys());
  }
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
  for (const { bus, place } of grid.devices ?? []) extend(bus, place);
  return reaches;
}

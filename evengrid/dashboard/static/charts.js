// Draws the charts with Plotly, never so often that the rest of the page suffers.

import { ticksOf } from "./clock.js";
import { byId, html, svg, write } from "./dom.js";
import { HoverBox } from "./hover_box.js";
import { Names } from "./names.js";
import { chartsOf } from "./series.js";

const LEAST_PAUSE_MS = 250;
const MOST_PAUSE_MS = 1200;
const TICK_PX = 52;
const PATTERNS = { solid: "", dash: "6 3", dot: "2 3", dashdot: "7 3 2 3" };
const CONFIG = { displayModeBar: false, showTips: false, doubleClick: false };

export class Charts {
  #wanted = null;
  #timer = null;
  #restUntilMs = 0;
  #cursors = [];
  #hoverBoxes = new Map();
  #cursorS = null;
  /** The range of time that a drag has zoomed to, or null. */
  zoomS = null;

  /** With `playback`, which has `seek`, `timeS` and `onZoom`, the charts can be zoomed, and a click on one moves the time. */
  constructor({ grid }, playback = null) {
    Object.assign(this, { grid, playback });
    const wanted = chartsOf(grid, [], null);
    for (const plot of document.querySelectorAll(".plot")) plot.parentElement.hidden = !(plot.id in wanted);
    const redraw = () => this.#wanted && this.show(...this.#wanted);
    byId("plotly").addEventListener("load", redraw);
    matchMedia("(prefers-color-scheme: dark)").addEventListener("change", redraw);
    const sizes = new ResizeObserver(redraw);
    for (const plot of document.querySelectorAll(".plot")) sizes.observe(plot);
  }

  show(samples, rangeS, selection) {
    this.#wanted = [samples, rangeS, selection];
    if (!window.Plotly) return;
    this.#timer ??= setTimeout(() => {
      const beganMs = performance.now();
      this.#timer = null;
      this.#draw(...this.#wanted);
      const tookMs = performance.now() - beganMs;
      this.#restUntilMs = performance.now() + Math.min(Math.max(4 * tookMs, LEAST_PAUSE_MS), MOST_PAUSE_MS);
    }, this.#restUntilMs - performance.now());
  }

  /** Moves each chart's cursor to a time. It is a plain element, since moving a Plotly shape redraws the chart. */
  mark(timeS) {
    this.#cursorS = timeS;
    for (const { plot, cursor } of this.#cursors) {
      const [{ xaxis, margin }, width] = [plot.layout, plot.clientWidth];
      const share = (timeS - xaxis.range[0]) / (xaxis.range[1] - xaxis.range[0]);
      cursor.hidden = !(share >= 0 && share <= 1);
      cursor.style.left = `${margin.l + share * (width - margin.l - margin.r)}px`;
    }
  }

  #draw(allSamples, wholeS, selection) {
    const rangeS = this.zoomS ?? wholeS;
    const first = allSamples.findIndex((sample) => sample.t_s >= rangeS[0]);
    const last = allSamples.findLastIndex((sample) => sample.t_s <= rangeS[1]);
    const samples = allSamples.slice(Math.max(first - 1, 0), last + 2);
    const charts = chartsOf(this.grid, samples, selection);
    const [style, timesS] = [getComputedStyle(document.body), samples.map((sample) => sample.t_s)];
    const colourOf = (name) => style.getPropertyValue(`--${name}`).trim();
    for (const [id, chart] of Object.entries(charts)) {
      const plot = byId(id);
      if (chart.title) write(plot.parentElement.querySelector("h2"), chart.title);
      const names = new Names(chart.series.map(({ name }) => name));
      showLegend(plot.nextElementSibling, legendOf(chart), names);
      const traces = chart.series.map((series) => traceOf(series, timesS, rangeS, colourOf));
      const isNew = !plot.layout;
      Plotly.react(plot, traces, this.#layoutOf(plot, chart, rangeS, colourOf, style.fontFamily), CONFIG);
      if (isNew) this.#hoverBoxes.set(id, new HoverBox(plot));
      this.#hoverBoxes.get(id).show(chart, timesS);
      if (isNew && this.playback) this.#makeSeekable(plot);
    }
    if (this.#cursorS !== null) this.mark(this.#cursorS);
  }

  #layoutOf(plot, chart, rangeS, colourOf, family) {
    const axis = { gridcolor: colourOf("grid-line"), zeroline: false, nticks: 6, ticklabelstandoff: 3 };
    // On a touch screen, a drag must scroll the page.
    const zoomable = Boolean(this.playback) && matchMedia("(pointer: fine)").matches;
    return {
      width: plot.clientWidth,
      height: plot.clientHeight,
      margin: { l: 50, r: 20, t: 4, b: 22, autoexpand: false },
      font: { family, size: 11, color: colourOf("muted") },
      paper_bgcolor: "transparent",
      plot_bgcolor: "transparent",
      showlegend: false,
      shapes: (chart.dark ?? []).map((interval) => shadeOf(interval, colourOf("off"))),
      hovermode: "x",
      hoverdistance: -1,
      dragmode: zoomable && "zoom",
      xaxis: { ...axis, range: [...rangeS], ...timeAxis(rangeS, plot.clientWidth - 70), tickangle: 0, fixedrange: !zoomable },
      yaxis: { ...axis, range: chart.range, fixedrange: true },
    };
  }

  #makeSeekable(plot) {
    this.#cursors.push({ plot, cursor: plot.appendChild(html("div", { class: "cursor" })) });
    const { seek, timeS, onZoom } = this.playback;
    // Plotly reports both clicks of a double click as clicks too: the first before it, the second right after.
    let [beforeClickS, isDouble] = [null, false];
    plot.addEventListener("mousedown", () => (isDouble = false), true);
    plot.on("plotly_click", ({ points }) => {
      if (isDouble) return;
      beforeClickS = timeS();
      seek(points[0].x);
    });
    const zoomAll = (rangeS) => {
      this.zoomS = rangeS;
      this.show(...this.#wanted);
      onZoom();
    };
    plot.on("plotly_relayout", (change) => "xaxis.range[0]" in change && zoomAll([...plot.layout.xaxis.range]));
    plot.on("plotly_doubleclick", () => {
      if (beforeClickS !== null) seek(beforeClickS);
      [beforeClickS, isDouble] = [null, true];
      zoomAll(null);
    });
  }
}

function timeAxis(rangeS, widthPx) {
  const ticks = ticksOf(rangeS, Math.max(Math.floor(widthPx / TICK_PX), 2));
  return ticks ? { tickvals: ticks.map(({ timeS }) => timeS), ticktext: ticks.map(({ label }) => label) } : { ticksuffix: " s" };
}

function traceOf({ name, y, colour, dash = "solid", width = 1.6, joined, level }, timesS, rangeS, colourOf) {
  return {
    ...(level ? { x: rangeS, y: [y[0], y[0]], hoverinfo: "skip" } : { x: timesS, y, hoverinfo: "none" }),
    name,
    mode: "lines",
    connectgaps: Boolean(joined),
    line: { color: colourOf(colour), dash: PATTERNS[dash].replace(/\d+/g, "$&px").replaceAll(" ", ",") || dash, width },
  };
}

function shadeOf({ fromS, toS }, colour) {
  const box = { x0: fromS, x1: toS, yref: "paper", y0: 0, y1: 1 };
  return { type: "rect", ...box, layer: "below", fillcolor: colour, opacity: 0.3, line: { color: colour, width: 1 } };
}

function legendOf({ series, notes = [], dark = [] }) {
  const shade = { name: "dark buses", colour: "off", thickness: 10 };
  return [...series.filter(({ unlisted }) => !unlisted), ...notes, ...(dark.length ? [shade] : [])];
}

function showLegend(list, series, names) {
  const shown = JSON.stringify(series.map(({ name }) => name));
  if (list.dataset.names === shown) return;
  list.dataset.names = shown;
  list.replaceChildren(
    ...series.map(({ name, colour, dash = "solid", thickness = 2 }) => {
      const stroke = { stroke: `var(--${colour})`, "stroke-width": thickness, "stroke-dasharray": PATTERNS[dash] };
      return html("li", { title: name }, svg("svg", {}, svg("path", { d: "M0 7h22", ...stroke })), names.cut(name, 24));
    }),
  );
}

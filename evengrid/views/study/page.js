// Puts the charts of charts.js on the page, lets them answer the reader, and makes the page ready for paper.

const CONFIG = { displayModeBar: false, showTips: false };
const FONT = { family: getComputedStyle(document.body).fontFamily, size: 11, color: "#3c434c" };
const NARROWEST_PX = 200;
const SHORTEST_S = 10;

function element(tag, properties, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children);
  return node;
}

function swatch(colour, widthPx) {
  return element("i", { className: "swatch", style: `border-top-color:${colour};border-top-width:${widthPx}px` });
}

/** Undoes `_packed` of charts.py, wherever it was used. A reviver of JSON.parse would take seconds for a year. */
function unpacked(value) {
  if (value?.differences) {
    const scale = 10 ** value.decimals;
    let sum = 0;
    return value.differences.map((difference) => (difference === null ? null : (sum += difference) / scale));
  }
  if (value instanceof Object) for (const key of Object.keys(value)) value[key] = unpacked(value[key]);
  return value;
}

/** The charts of one study. They share the choice of controllers, and those of a kind share their zoom. */
class StudyCharts {
  #plots = [];

  constructor(root) {
    this.root = root;
    const data = (this.data = unpacked(JSON.parse(root.querySelector("script").textContent)));
    data.clock = new LocalClock(data);
    this.wholeS = [data.edges_s[0], data.edges_s.at(-1)];
    this.view = { shown: [...data.controllers.keys()], rangeS: this.#dayS(data.first_day), mapRangeS: this.wholeS };
    this.#addControllers();
    this.#addButtons();
    this.#addStrips();
    for (const chart of data.in_time) {
      this.#add(".panels", chart.title, "rangeS", (widthPx) => timeChart(data, chart, this.view, widthPx));
    }
    for (const chart of data.heat_maps) {
      this.#add(".heat-maps", chart.title, "mapRangeS", (widthPx) => heatMap(data, chart, this.view, widthPx));
    }
    for (const chart of data.durations) this.#add(".durations", chart.title, null, () => durationChart(data, chart, this.view));
    for (const button of root.querySelectorAll("[data-day]")) button.onclick = () => this.#showDay(Number(button.dataset.day));
  }

  /** Draws each chart that is on show, and whose width or part of the view has changed. */
  draw() {
    if (this.root.closest("details:not([open])")) return;
    this.root.querySelector(".shown").textContent = this.#rangeText();
    for (const key of this.root.querySelectorAll(".key.paper")) {
      const shown = this.view.shown.map((i) => this.data.controllers[i]);
      key.replaceChildren(...shown.map(({ name, colour, width }) => element("span", {}, swatch(colour, width + 1), name)));
    }
    for (const plot of this.#plots) {
      const { node, zoom, build } = plot;
      const width = Math.max(node.clientWidth, NARROWEST_PX);
      const state = JSON.stringify([width, this.view.shown, this.view[zoom]]);
      if (state === plot.state) continue;
      const { traces, layout } = build(width);
      // On a touch screen, a drag must scroll the page; the buttons zoom there.
      const dragmode = matchMedia("(pointer: coarse)").matches ? false : "zoom";
      const hoverlabel = { bgcolor: "#fff", bordercolor: "#aab1ba", font: FONT, namelength: -1 };
      const config = { ...CONFIG, doubleClick: zoom ? false : "autosize" };
      Plotly.react(node, traces, { width, font: FONT, margin: { ...MARGIN }, showlegend: false, dragmode, hoverlabel, ...layout }, config);
      if (!plot.state && zoom) this.#listen(node, zoom);
      plot.state = state;
    }
  }

  #add(place, title, zoom, build) {
    const node = element("div", { className: "plot" });
    this.root.querySelector(place).append(element("figure", {}, element("figcaption", {}, title), node));
    this.#plots.push({ node, zoom, build });
  }

  #listen(node, zoom) {
    node.on("plotly_relayout", (change) => {
      if ("xaxis.range[0]" in change) this.#zoom(zoom, node.layout.xaxis.range.map((each) => this.data.clock.seconds(each)));
    });
    node.on("plotly_doubleclick", () => this.#zoom(zoom, this.wholeS));
    if (zoom === "mapRangeS") node.on("plotly_click", ({ points }) => this.#showDay(points[0].customdata));
  }

  /** Shows this range, moved and cut so that it lies within the period. */
  #zoom(zoom, [fromS, toS]) {
    const [firstS, lastS] = this.wholeS;
    const spanS = Math.min(Math.max(toS - fromS, SHORTEST_S), lastS - firstS);
    const startS = Math.min(Math.max(fromS, firstS), lastS - spanS);
    this.view[zoom] = [startS, startS + spanS];
    this.draw();
  }

  #dayS(day) {
    return [Math.max(day * DAY_S, this.wholeS[0]), Math.min((day + 1) * DAY_S, this.wholeS[1])];
  }

  #showDay(day) {
    this.#zoom("rangeS", this.#dayS(day));
    this.root.querySelector(".in-time").scrollIntoView();
  }

  #rangeText() {
    const { clock, first_day: worstDay } = this.data;
    const [fromS, toS] = this.view.rangeS.map(Math.round);
    const day = Math.floor(fromS / DAY_S);
    if (String(this.#dayS(day)) !== String([fromS, toS])) return `${clock.moment(fromS)} to ${clock.moment(toS)}`;
    const isChosen = day === worstDay && String(this.#dayS(day)) !== String(this.wholeS);
    return clock.day(fromS) + (isChosen ? ", the worst day" : "");
  }

  #addControllers() {
    const boxes = this.data.controllers.map(() => element("input", { type: "checkbox", checked: true }));
    const place = this.root.querySelector(".controllers");
    place.append(...this.data.controllers.map(({ name, colour, width }, i) => element("label", {}, boxes[i], swatch(colour, width + 1), name)));
    place.onchange = () => {
      this.view.shown = [...boxes.keys()].filter((i) => boxes[i].checked);
      this.draw();
    };
  }

  #addButtons() {
    const moves = {
      "← Earlier": (fromS, toS) => [2 * fromS - toS, fromS],
      "Later →": (fromS, toS) => [toS, 2 * toS - fromS],
      "Zoom in": (fromS, toS) => [(3 * fromS + toS) / 4, (fromS + 3 * toS) / 4],
      "Zoom out": (fromS, toS) => [(3 * fromS - toS) / 2, (3 * toS - fromS) / 2],
      "Whole period": () => this.wholeS,
    };
    for (const [words, move] of Object.entries(moves)) {
      const onclick = () => this.#zoom("rangeS", move(...this.view.rangeS));
      this.root.querySelector(".buttons").append(element("button", { onclick }, words));
    }
  }

  #addStrips() {
    const { violations } = this.data;
    if (!violations.length) return;
    this.#add(".strips", "Outside the limits", "rangeS", () => violationStrips(this.data, this.view));
    const entries = violations.map(({ name, colour }) => {
      return element("span", {}, swatch(colour, 8), name === "dark" ? "dark buses (grey in the charts below)" : name);
    });
    this.root.querySelector(".strips figcaption").after(element("div", { className: "key" }, ...entries));
  }
}

const studies = [...document.querySelectorAll(".charts")].map((root) => new StudyCharts(root));
const drawAll = () => studies.forEach((each) => each.draw());
let foldedOnScreen = [];

/** Paper has every section unfolded, and the charts drawn to its width. */
function fitPaper(isOnPaper) {
  if (isOnPaper === document.body.classList.contains("on-paper")) return;
  document.body.classList.toggle("on-paper", isOnPaper);
  if (isOnPaper) foldedOnScreen = [...document.querySelectorAll("details:not([open])")];
  for (const details of foldedOnScreen) details.open = isOnPaper;
  drawAll();
}

addEventListener("beforeprint", () => fitPaper(true));
addEventListener("afterprint", () => fitPaper(false));
addEventListener("resize", drawAll);
addEventListener("toggle", drawAll, true);
drawAll();

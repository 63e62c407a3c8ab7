// The report's kinds of chart. Each function gives Plotly's traces and layout, from the numbers of charts.py.
// Times are seconds of the local clock since the first day's midnight. A view is what the reader has chosen: `shown`
// (the controllers' indices), `rangeS` (of the time charts) and `mapRangeS` (of the heat maps).

const DAY_S = 86400;
const ALARM = "#C1121F";
const DARK = "#111111";
const GREENS = [[0, "#F5F6F2"], [0.35, "#ADDD8E"], [0.7, "#41AB5D"], [1, "#004529"]];
const MARGIN = { l: 56, r: 10, t: 6, b: 36 };
const AXIS = { gridcolor: "#e9ecef", zeroline: false, exponentformat: "none" };

// Plotly reads a subset of HTML in its labels.
const asText = (name) => name.replace(/[&<>%]/g, (letter) => `&#${letter.charCodeAt(0)};`);

/** Turns the report's times into Plotly's dates, which have no time zone, and into words. */
class LocalClock {
  constructor({ first_date: firstDate, is_dated: isDated }) {
    this.isDated = isDated;
    this.dayFormat = isDated ? "%-d %b" : "day %-j";
    // A study without dates runs in the year 2, which Date and Plotly read differently; 2002 has the same days.
    this.originMs = Date.parse(isDated ? firstDate : `2${firstDate.slice(1)}`);
  }

  date(timeS) {
    return new Date(this.originMs + Math.round(1000 * timeS)).toISOString().slice(0, -1);
  }

  seconds(date) {
    const [day, time = "00:00"] = date.split(/[ T]/);
    const [hours, minutes = 0, seconds = 0] = time.split(":").map(Number);
    return (Date.parse(day) - this.originMs) / 1000 + 3600 * hours + 60 * minutes + seconds;
  }

  day(timeS) {
    const number = Math.floor((this.originMs - Date.parse("2002-01-01")) / 1000 / DAY_S + timeS / DAY_S) + 1;
    return this.isDated ? this.date(timeS).slice(0, 10) : `day ${number}`;
  }

  moment(timeS) {
    return `${this.day(timeS)} ${this.date(timeS).slice(11, 19).replace(/:00$/, "")}`;
  }

  axis(rangeS) {
    const spanS = rangeS[1] - rangeS[0];
    const day = this.dayFormat;
    const time = spanS < 900 ? "%H:%M:%S" : "%H:%M";
    const months = this.isDated && spanS > 150 * DAY_S;
    return {
      ...AXIS,
      type: "date",
      range: rangeS.map((each) => this.date(each)),
      tickformat: months ? "%b\n%Y" : spanS > 5 * DAY_S ? day : `${time}\n${day}`,
      tickangle: 0,
      hoverformat: `${this.isDated ? "%a %Y-%m-%d" : day} ${time}`,
    };
  }
}

function lineOf({ name, colour, width }, decimals, more) {
  const hovertemplate = `%{y:,.${decimals}f}${more.text ? " on %{text}" : ""}`;
  return { name: asText(name), mode: "lines", hovertemplate, ...more, line: { color: colour, width, ...more.line } };
}

function limitsOf({ limits }) {
  const line = { color: ALARM, width: 1, dash: "dash" };
  return limits.map((y) => ({ type: "line", xref: "paper", x0: 0, x1: 1, y0: y, y1: y, line }));
}

/** The curves of the controllers that are shown. Thinner ones come last, so that curves that coincide all show. */
function shownCurves({ controllers }, { curves }, view) {
  const widthOf = (curve) => controllers[curve.controller].width;
  return curves.filter((curve) => view.shown.includes(curve.controller)).sort((a, b) => widthOf(b) - widthOf(a));
}

/** The steps to draw from `first` up to `end`: the lowest and the highest of each pixel, so no peak is lost. */
function stepsToDraw(values, first, end, widthPx) {
  const perPixel = Math.ceil((end - first) / widthPx);
  const steps = new Set();
  for (let from = first; from < end; from += perPixel) {
    let lowest = from;
    let highest = from;
    for (let step = from + 1; step < Math.min(from + perPixel, end); step++) {
      if (values[step] === null) continue;
      if (values[lowest] === null || values[step] < values[lowest]) lowest = step;
      if (values[highest] === null || values[step] > values[highest]) highest = step;
    }
    steps.add(Math.min(lowest, highest)).add(Math.max(lowest, highest));
  }
  return [...steps];
}

const overlapping = (intervalsS, [fromS, toS]) => intervalsS.filter(([startS, endS]) => startS < toS && endS > fromS);

function timeChart(data, chart, view, widthPx) {
  const { clock, edges_s: edgesS } = data;
  const first = Math.max(edgesS.findIndex((each) => each > view.rangeS[0]) - 1, 0);
  const end = Math.min(edgesS.findLastIndex((each) => each < view.rangeS[1]) + 1, edgesS.length - 1);
  const traces = shownCurves(data, chart, view).map(({ controller, values, lines }) => {
    const steps = stepsToDraw(values, first, end, widthPx);
    const x = [...steps, end].map((step) => clock.date(edgesS[step]));
    const held = [...steps, end - 1];
    const text = lines && held.map((step) => asText(data.lines[lines[step]]));
    const y = held.map((step) => values[step]);
    return lineOf(data.controllers[controller], chart.decimals, { x, y, text, line: { shape: "hv" } });
  });
  // One path shades all dark intervals, since thousands of shapes would be slow.
  const dark = data.violations.find(({ name }) => name === "dark")?.intervals_s ?? [];
  const boxes = overlapping(view.shown.flatMap((controller) => dark[controller] ?? []), view.rangeS).map((interval) => {
    const [left, right] = interval.map((each) => clock.date(each).replace("T", "_"));
    return `M${left},0V1H${right}V0Z`;
  });
  const shade = { type: "path", path: boxes.join(""), yref: "paper", layer: "below", fillrule: "nonzero", fillcolor: "#d5d8dc" };
  const shapes = [...limitsOf(chart), ...(boxes.length ? [{ ...shade, line: { color: "#d5d8dc", width: 1 } }] : [])];
  const yaxis = { ...AXIS, fixedrange: true, tickformat: ",~f" };
  return { traces, layout: { height: 190, xaxis: clock.axis(view.rangeS), yaxis, shapes, hovermode: "x unified", hoverdistance: -1 } };
}

/** A row for each controller, with a bar wherever it is outside a limit. Each kind has a lane of its own. */
function violationStrips({ clock, controllers, violations }, view) {
  const traces = violations.map(({ name, colour, intervals_s: intervalsS }, lane) => {
    const bars = view.shown.flatMap((controller, row) =>
      overlapping(intervalsS[controller], view.rangeS).map(([fromS, toS]) => ({ controller, row, fromS, toS })),
    );
    return {
      type: "bar",
      orientation: "h",
      base: bars.map(({ fromS }) => clock.date(fromS)),
      x: bars.map(({ fromS, toS }) => 1000 * (toS - fromS)),
      y: bars.map(({ row }) => row),
      width: 0.6 / violations.length,
      offset: (0.6 * lane) / violations.length - 0.3,
      marker: { color: colour, line: { color: colour, width: 1 } }, // the outline keeps a short one visible
      hovertext: bars.map(({ controller, fromS, toS }) => {
        return `${asText(controllers[controller].name)}: ${name}<br>${clock.moment(fromS)} to ${clock.moment(toS)}`;
      }),
      hoverinfo: "text",
    };
  });
  const rows = { tickvals: view.shown.map((_, row) => row), ticktext: view.shown.map((each) => asText(controllers[each].name)) };
  const yaxis = { ...AXIS, ...rows, range: [view.shown.length - 0.5, -0.5], fixedrange: true, automargin: true };
  const height = MARGIN.t + MARGIN.b + 26 * Math.max(view.shown.length, 1);
  return { traces, layout: { height, xaxis: clock.axis(view.rangeS), yaxis, barmode: "overlay", hovermode: "closest" } };
}

/** Days across and hours up, for each controller. Where days are narrower than a pixel, a cell is the worst of several. */
function heatMap({ clock, controllers }, { maps, classes, decimals }, view, widthPx) {
  const first = Math.max(Math.floor(view.mapRangeS[0] / DAY_S), 0);
  const end = Math.min(Math.ceil(view.mapRangeS[1] / DAY_S), maps[0].values.length / 24);
  const daysACell = Math.ceil((end - first) / (widthPx - 150));
  const days = Array.from({ length: Math.ceil((end - first) / daysACell) }, (_, column) => first + column * daysACell);
  const layout = { height: MARGIN.t + MARGIN.b + 78 * Math.max(view.shown.length, 1), hovermode: "closest", annotations: [] };
  const rows = view.shown.length;
  const dayNames = Array.from({ length: end + daysACell }, (_, day) => clock.day(day * DAY_S));
  const traces = view.shown.map((controller, row) => {
    const { values } = maps[controller];
    const dark = new Set(maps[controller].dark);
    const valueAt = (cell) => (dark.has(cell) ? Infinity : (values[cell] ?? -Infinity));
    const cells = Array.from({ length: 24 }, (_, hour) =>
      days.map((day) => {
        const merged = Array.from({ length: daysACell }, (_, later) => 24 * (day + later) + hour);
        return merged.reduce((worst, cell) => (valueAt(cell) > valueAt(worst) ? cell : worst));
      }),
    );
    const eachCell = (of) => cells.map((hour) => hour.map((cell) => (valueAt(cell) === -Infinity ? null : of(cell))));
    const classOf = (cell) => (dark.has(cell) ? classes.length : Math.max(classes.findLastIndex((each) => each.from <= values[cell]), 0));
    const name = asText(controllers[controller].name);
    const domain = [1 - (row + 1) / rows, 1 - (row + 0.2) / rows];
    const axis = row ? row + 1 : "";
    const hours = { range: [0, 24], tickvals: [6, 12, 18], ticktext: ["06:00", "12:00", "18:00"] };
    layout[`yaxis${axis}`] = { ...AXIS, ...hours, domain, fixedrange: true, showgrid: false };
    layout.annotations.push({ text: name, xref: "paper", yref: "paper", x: 0, y: domain[1], yanchor: "bottom", showarrow: false, borderpad: 0 });
    layout.xaxis = { ...clock.axis(view.mapRangeS), anchor: `y${axis}`, showgrid: false };
    if (end - first <= 5) Object.assign(layout.xaxis, { dtick: 1000 * DAY_S, tickformat: clock.dayFormat, ticklabelmode: "period" });
    return {
      type: "heatmap",
      x: [...days, days.at(-1) + daysACell].map((day) => clock.date(day * DAY_S)),
      y: Array.from({ length: 25 }, (_, hour) => hour),
      z: eachCell((cell) => (classes ? classOf(cell) + 0.5 : values[cell])),
      customdata: eachCell((cell) => Math.floor(cell / 24)),
      text: eachCell((cell) => `${dayNames[Math.floor(cell / 24)]} ${String(cell % 24).padStart(2, "0")}:00<br>${name}: ${dark.has(cell) ? "dark buses" : values[cell].toFixed(decimals)}`),
      hoverinfo: "text",
      hoverongaps: false,
      yaxis: `y${axis}`,
      coloraxis: "coloraxis",
    };
  });
  const colorbar = { thickness: 10, outlinewidth: 0, xpad: 6, ypad: 0, exponentformat: "none" };
  const coloraxis = classes ? classScale(classes, colorbar) : { colorscale: GREENS, cmin: 0, cauto: true, colorbar };
  return { traces, layout: { ...layout, coloraxis, margin: { ...MARGIN, r: 76 } } };
}

/** A colour axis on which class k runs from k to k + 1. Dark buses are one more class, at the top. */
function classScale(classes, colorbar) {
  const colours = [...classes.map(({ colour }) => colour), DARK];
  const colorscale = colours.flatMap((colour, k) => [k, k + 1].map((edge) => [edge / colours.length, colour]));
  const tickvals = [...classes.keys(), classes.length + 0.5];
  const ticktext = [...classes.map((each) => String(Number(each.from.toFixed(4)))), "dark"];
  return { colorscale, cmin: 0, cmax: colours.length, colorbar: { ...colorbar, tickvals, ticktext } };
}

function durationChart(data, chart, view) {
  const traces = shownCurves(data, chart, view).map(({ controller, hours, values }) =>
    lineOf(data.controllers[controller], chart.decimals, { x: hours, y: values, line: { shape: "vh" } }),
  );
  const scale = chart.is_logarithmic ? { type: "log", dtick: 1 } : { rangemode: "tozero" };
  const xaxis = { ...AXIS, ...scale, title: { text: "hours at or above", standoff: 4 }, ticksuffix: " h", hoverformat: ",.4~r" };
  const yaxis = { ...AXIS, tickformat: ",~f" };
  // With `uirevision`, a zoom outlasts the hiding of a curve.
  return { traces, layout: { height: 220, xaxis, yaxis, shapes: limitsOf(chart), hovermode: "x unified", uirevision: 1 } };
}

// What one agent knows, by its own report: nothing here comes from the plant or the grid file.

import { Facts, html, set, write } from "./dom.js";
import { active, amperes, askedText, fixed, percent, power, seconds } from "./format.js";

const CONTACTS = {
  up: ["in touch", "good"],
  waiting: ["awaited", "calm"],
  silent: ["silent", "bad"],
  deaf: ["does not hear us", "bad"],
  open: ["line open", "calm"],
};
const CASES = { "6.5a": "nobody is saturated", "6.5b": "someone is saturated", "6.5c": "held at its limit" };
const FLAGS = { waiting: "someone is awaited", cut_off: "someone is out of touch", lossy: "it misses messages" };

export class AgentPanel {
  #own = new Facts();
  #neighbours = new Map();

  /** `linkTo` makes a button for the bus of a given name. */
  constructor(linkTo, hasVoltages) {
    Object.assign(this, { linkTo, hasVoltages });
    this.node = html(
      "div",
      {},
      html("h3", {}, "What its agent knows"),
      (this.warning = html("p", { class: "answer", "data-tone": "bad" })),
      this.#own.node,
      (this.heading = html("h3", {}, "Last heard from its neighbours")),
      (this.list = html("div")),
    );
    this.message = html("details", {}, html("summary", {}, "The agent’s status message"), (this.raw = html("pre")));
  }

  show({ status, age_s: ageS }, offline) {
    const known = status?.online ? status : null;
    const last = known ? " This is its last report." : "";
    write(this.warning, offline ? `The agent is offline.${last}` : known ? "" : "No report from it yet.");
    write(this.raw, JSON.stringify(status, null, 1));
    this.#own.show(known ? ownFacts(known, ageS, this.hasVoltages) : []);
    const neighbours = new Map(Object.entries(known?.neighbours ?? {}));
    this.heading.hidden = !neighbours.size;
    for (const [name, { node }] of this.#neighbours) node.hidden = !neighbours.has(name);
    for (const [name, neighbour] of neighbours) {
      if (!this.#neighbours.has(name)) this.#add(name);
      const [{ chip, facts }, [word, tone]] = [this.#neighbours.get(name), CONTACTS[neighbour.contact]];
      write(chip, word);
      set(chip, { "data-tone": offline ? "calm" : tone });
      const currentA = new Map(Object.entries(known.ac?.currents_a ?? {})).get(name);
      facts.show(neighbourFacts(neighbour, currentA, this.hasVoltages));
    }
  }

  #add(name) {
    const [chip, facts] = [html("span", { class: "chip" }), new Facts()];
    const node = html("div", { class: "neighbour" }, html("div", { class: "row" }, this.linkTo(name), chip), facts.node);
    this.#neighbours.set(name, { node: this.list.appendChild(node), chip, facts });
  }
}

function ownFacts(status, ageS, hasVoltages) {
  const drops = Object.entries(status.dropped).map(([reason, number]) => `${number} ${reason}`);
  return [
    ["Holds still for", status.loop ? `a loop through ${status.loop}` : null],
    ...(hasVoltages ? deviceFacts(status) : supplierFacts(status)),
    ["Messages", `${status.sent} out, ${status.received} in`],
    ["Reported", `${seconds(ageS)} ago`],
    ["Dropped", drops.join(", ") || null],
  ];
}

function deviceFacts({ ac, device_stuck: stuck }) {
  const devices = Object.entries(ac?.devices ?? {}).filter(([, reading]) => (reading.acts_as ?? reading.kind) !== "grid");
  return [
    ["Its devices", stuck ? "take no set-point" : null],
    ["Metered voltage", ac?.voltage_pu ? (ac.phases?.voltages_pu ?? [ac.voltage_pu]).map((pu) => fixed(pu, 3)).join(", ") + " pu" : "none"],
    ...devices.map(([id, reading]) => [`Asked of ${id}`, askedText(reading.asked)]),
  ];
}

function supplierFacts(status) {
  const limit = status.saturation ? `, at ${status.saturation}` : "";
  const idle = status.loop ? "not estimated" : "no live meter";
  return [
    ["Its device", status.device_stuck ? `takes no set-point, at ${power(status.device_setpoint_kw)}` : null],
    ["Worst loading downstream, φ", status.estimate === null ? idle : percent(status.estimate, 2)],
    ["That line lies towards", status.estimate_via ?? null],
    ...lawFacts(status),
    ["Set-point it asks for", status.setpoint_kw === null ? null : power(status.setpoint_kw) + limit],
  ];
}

/** The inputs of law 6.5. Once a supplier saturates, the average of all suppliers is not among them. */
function lawFacts({ consensus: terms, average }) {
  const usesAverage = !terms || terms.case === "6.5a";
  const saturatedMax = terms?.saturated_max ?? null;
  return [
    ["Law", terms ? `${terms.case}: ${CASES[terms.case]}` : null],
    ["Suppliers’ average φ", usesAverage && average !== null ? percent(average, 2) : null],
    ["Mean φ, own and unsaturated", usesAverage ? null : percent(terms.mean, 2)],
    ["Highest φ, others saturated", saturatedMax === null ? null : percent(saturatedMax, 2)],
    ["Rate that follows", terms ? rateOf(terms) : null],
  ];
}

function rateOf({ rate_kw_per_s: rate, moves_droop: movesDroop }) {
  if (!rate) return "none";
  return `${rate > 0 ? "up" : "down"} ${power(Math.abs(rate), 3)}/s${movesDroop ? ", through its droop" : ""}`;
}

function neighbourFacts({ flow_kw: flowKw, capacity_kw: capacityKw, age_s: ageS, last_heard: link }, currentA, hasVoltages) {
  const flow = `${(hasVoltages ? active : power)(Math.abs(flowKw), 3)} ${flowKw < 0 ? "in" : "out"}`;
  const beside = hasVoltages ? currentA !== undefined && amperes(currentA) : `of ${power(capacityKw)}`;
  return [
    ["Metered flow", flowKw === null ? null : [flow, beside].filter(Boolean).join(", ")],
    ["Heard", link ? `${seconds(ageS)} before the report` : "never"],
    ...(link && !hasVoltages ? linkFacts(link) : []),
    ...(link ? remarksOf(link) : []),
  ];
}

/** What a neighbour's last message says under the paper's laws. */
function linkFacts({ beta, phi, sums, sweeps }) {
  return [
    ["Supplier on its side, β", beta ? "yes" : "no"],
    ["Its φ, if it is downstream", percent(phi, 2)],
    ["Suppliers there", sums?.count ? `${sums.count}, mean φ ${percent(sums.total / sums.count)}` : null],
    ["Saturated there", sums?.count > sums?.unsaturated_count ? saturatedOf(sums) : null],
    ["Trial loading", sweeps?.order ? `${percent(sweeps.order.level, 2)}, sweep ${sweeps.order.sweep}` : null],
    ["Its report", sweeps?.report ? (sweeps.report.redo ? "solve again" : `sweep ${sweeps.report.sweep ?? 0}`) : null],
    ["Export it assigns us", sweeps?.dispatch ? power(sweeps.dispatch.export_kw) : null],
  ];
}

function remarksOf(link) {
  const remarks = Object.keys(FLAGS).filter((flag) => link[flag]);
  return [
    ["It warns that", remarks.map((flag) => FLAGS[flag]).join("; ") || null],
    ...Object.entries(link.notes ?? {}).map(([key, value]) => [`Note: ${key}`, String(Number(value.toPrecision(5)))]),
  ];
}

const saturatedOf = (sums) => `${sums.count - sums.unsaturated_count}, highest φ ${percent(sums.saturated_max)}`;

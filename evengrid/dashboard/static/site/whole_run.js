// The worst of a recorded run, so that a healthy instant does not stand for all of it.

import { span } from "../clock.js";
import { Facts, byId, html } from "../dom.js";
import { hertz } from "../format.js";
import { Tile } from "../tiles.js";
import { energy, perUnit } from "./units.js";

export function showWholeRun(grid) {
  const { facts, samples } = grid.recording;
  const totals = facts.ac;
  const offsetHz = (hz) => Math.abs(hz - grid.frequency_hz);
  const frequenciesHz = samples.map((sample) => sample.frequency_hz ?? grid.frequency_hz);
  const worstHz = frequenciesHz.reduce((worst, hz) => (offsetHz(hz) > offsetHz(worst) ? hz : worst));
  const lasting = (spanS) => (spanS ? `for ${span(spanS)}` : null);
  const violations = [
    { word: "dark", label: "Buses dark", text: lasting(totals.dark_s) },
    { word: "collapse", label: "The voltage collapsed", text: totals.voltage_collapse ? "yes" : null },
    { word: "overload", label: "Overloaded", text: lasting(totals.overloaded_s) },
    { word: "voltage", label: "Voltage outside its band", text: lasting(totals.voltage_violated_s) },
    { word: "mains", label: "Mains beyond its limit", text: lasting(totals.beyond_limits_s) },
    { word: "frequency", label: "Frequency", text: offsetHz(worstHz) > grid.alarming_offset_hz ? hertz(worstHz) : null },
  ].filter(({ text }) => text);
  const words = violations.map(({ word }) => word).join(", ");
  const tile = new Tile("run", "Whole run", words || "No limit was broken at any time");
  if (!words && grid.unrated.length) tile.show("Not known", "lines are unrated");
  else tile.show(words ? "Violations" : "In limits", words || "at all times", Boolean(words));

  const voltageText = (extreme) => extreme && `${perUnit(extreme.voltage_pu)} at ${extreme.bus}`;
  const list = new Facts();
  list.show([
    ...violations.map(({ label, text }) => [label, text]),
    ["Highest voltage", voltageText(totals.highest)],
    ["Lowest voltage", voltageText(totals.lowest)],
    ["PV curtailed", energy(totals.curtailed_kwh)],
    ["Losses", energy(totals.losses_kwh)],
  ]);
  byId("guide").prepend(html("div", { id: "whole-run" }, html("h2", {}, "The whole run"), list.node));
}

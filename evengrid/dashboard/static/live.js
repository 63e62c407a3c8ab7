// Follows a running grid by polling, and says so whenever what is shown is not the present.

import { answerText } from "./answer.js";
import { NO_SERVER, RETRY_MS, command, get, pause, reloadIfReplaced } from "./api.js";
import { Charts } from "./charts.js";
import { hasClock, moment as momentText, setClock, span, speedUp } from "./clock.js";
import { byId, write } from "./dom.js";
import { addToFeed } from "./feed.js";
import { seconds } from "./format.js";
import { showLink } from "./page.js";
import { nowOf } from "./reading.js";

const KEEP_S = 600;
const LEAST_SPAN_S = 10;
const OVERDUE_MS = 3000;

export class Follower {
  #samples = [];
  #seen = { run: 0, samples: 0, entries: 0 };
  #heardMs = null;

  constructor(page) {
    Object.assign(this, { page, grid: page.grid, charts: new Charts(page) });
    page.onSelect = () => this.#chart();
    byId("window").addEventListener("change", () => this.#chart());
    const replay = byId("replay");
    replay.hidden = false;
    replay.title = "Put loads, limits and breakers back as the grid file has them, and play its events";
    write(replay, this.grid.has_scenario ? "Replay scenario" : "Reset the grid");
    replay.addEventListener("click", async () => {
      // An answer from the plant reaches the feed by itself.
      const reply = await command(["scenario"], { replay: true });
      if (!reply.topic) addToFeed([{ t_s: null, kind: "command", text: answerText(reply) }]);
    });
  }

  async follow() {
    // As often as the plant reports, which is less often on a large grid.
    const pauseMs = Math.min(150 + this.grid.buses.length / 2, 500);
    for (;;) {
      const news = await this.#ask();
      if (news) this.#take(news);
      await pause(news ? pauseMs : RETRY_MS);
      await new Promise(requestAnimationFrame); // which a hidden tab does not get
    }
  }

  async #ask() {
    const overdue = setTimeout(() => this.#showStale(NO_SERVER), OVERDUE_MS);
    const bus = this.page.selectedBus;
    try {
      return await get("live", { ...this.#seen, ...(bus === null ? {} : { bus }) });
    } catch {
      this.#showStale(NO_SERVER);
      await reloadIfReplaced(this.grid);
      return null;
    } finally {
      clearTimeout(overdue);
    }
  }

  #take(news) {
    if (news.instance !== this.grid.instance) return location.reload();
    const { state: summary, moment, trouble } = news;
    if (summary?.run !== this.#seen.run) this.#samples = [];
    this.#seen = { run: summary?.run ?? 0, samples: news.samples_seen, entries: news.entries_seen };
    if (moment) this.#heardMs = performance.now() - 1000 * news.age_s;
    setClock(news.clock);
    addToFeed(news.entries);
    if (news.law) this.page.showLaw(news.law);
    if (moment) {
      this.#samples = this.#samples.concat(news.samples).filter((sample) => sample.t_s >= summary.t_s - KEEP_S);
      this.page.show(nowOf(this.grid, news));
      const playing = speedUp() > 1 ? `scenario playing at ${speedUp()}×` : "scenario playing";
      const remarks = [summary.phase === "scenario" && playing, summary.lag_s > 0.5 && `${seconds(summary.lag_s, 0)} behind`];
      write(byId("clock"), [...remarks, hasClock() ? momentText(summary.t_s) : `t = ${seconds(summary.t_s)}`].filter(Boolean).join(" · "));
      if (news.samples.length) this.#chart();
    }
    if (trouble) this.#showStale(explained(trouble, this.grid));
    else showLink("Live", "good");
  }

  #showStale(why) {
    this.page.markStale();
    if (this.#heardMs === null) return showLink("No data", "bad", `${why} Still trying.`);
    const ageS = (performance.now() - this.#heardMs) / 1000;
    showLink("Stale", "bad", `${why} What you see is ${seconds(ageS, 0)} old. Still trying.`);
  }

  #chart() {
    for (const option of hasClock() ? byId("window").options : []) write(option, span(Number(option.value)));
    const [spanS, lastS] = [Number(byId("window").value), this.#samples.at(-1)?.t_s ?? 0];
    const startS = Math.max(lastS - spanS, this.#samples[0]?.t_s ?? 0);
    this.charts.show(this.#samples, [startS, Math.max(lastS, startS + LEAST_SPAN_S)], this.page.selection);
  }
}

function explained(trouble, { name, broker }) {
  return {
    "no broker": `The broker at ${broker} is out of reach.`,
    "no plant": `No grid named ${name} is running on ${broker}.`,
    "plant silent": "The plant has gone silent.",
    "another grid": `The grid named ${name} on ${broker} is not the one in the dashboard’s grid file.`,
  }[trouble];
}

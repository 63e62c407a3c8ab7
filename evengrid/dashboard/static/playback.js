// Moves through a recorded run. The charts hold all of it; the diagram asks for one frame at a time.

import { NO_SERVER, RETRY_MS, get, pause, reloadIfReplaced } from "./api.js";
import { Charts } from "./charts.js";
import { hasClock, moment } from "./clock.js";
import { byId, set, write } from "./dom.js";
import { RecordedFeed } from "./feed.js";
import { showLink } from "./page.js";
import { nowOf } from "./reading.js";

const ASK_AGAIN_MS = 250;

export class Playback {
  #shown = null;
  #fetching = false;
  #playing = false;
  #timeS = 0;

  constructor(page) {
    const { times_s: timesS, samples, entries } = page.grid.recording;
    const seek = (timeS) => {
      this.#seek(timeS);
      this.#remember();
    };
    Object.assign(this, { page, timesS, slider: byId("time") });
    this.charts = new Charts(page, { seek, timeS: () => this.#timeS, onZoom: () => this.#remember() });
    this.feed = new RecordedFeed(entries, seek);
    page.onSelect = () => this.charts.show(samples, [timesS[0], Math.max(timesS.at(-1), timesS[0] + 1e-3)], page.selection);
    byId("playback").hidden = false;
    Object.assign(this.slider, { max: timesS.length - 1, value: 0 });
    this.slider.addEventListener("input", () => this.#seek(timesS[this.slider.valueAsNumber]));
    this.slider.addEventListener("change", () => this.#remember());
    byId("play").addEventListener("click", () => this.#setPlaying(!this.#playing));
    addEventListener("seek", ({ detail: timeS }) => {
      this.#setPlaying(false);
      seek(timeS);
    });
    addEventListener("hashchange", () => this.#recall());
    this.#recall();
  }

  /** Puts the time and the charts' zoom into the page's address, for a reload or a link. */
  #remember() {
    const { zoomS } = this.charts;
    const zoom = zoomS ? `&from=${zoomS[0]}&to=${zoomS[1]}` : "";
    history.replaceState(null, "", `#t=${this.#timeS}${zoom}`);
  }

  #recall() {
    const stated = new URLSearchParams(location.hash.slice(1));
    const [timeS, fromS, toS] = ["t", "from", "to"].map((key) => parseFloat(stated.get(key)));
    this.charts.zoomS = fromS < toS && Number.isFinite(toS - fromS) ? [fromS, toS] : null;
    this.page.onSelect();
    this.#seek(Math.max(timeS || 0, this.timesS[0]));
  }

  #seek(timeS) {
    const index = this.timesS.findIndex((each) => each >= timeS - 1e-9);
    this.#timeS = timeS;
    this.slider.value = index < 0 ? this.slider.max : index;
    this.#catchUp();
  }

  /** Fetches frames one at a time, always for the slider's latest position, however fast that moves. */
  async #catchUp() {
    if (this.#fetching) return;
    this.#fetching = true;
    while (this.#shown !== this.slider.valueAsNumber) {
      const index = this.slider.valueAsNumber;
      const frame = await get("frame", { index }).catch(() => null);
      if (frame?.instance === this.page.grid.instance) {
        this.#show(index, frame);
        continue;
      }
      this.page.markStale();
      showLink("Stale", "bad", `${NO_SERVER} Still trying.`);
      await pause(RETRY_MS);
      await reloadIfReplaced(this.page.grid);
    }
    this.#fetching = false;
  }

  #show(index, frame) {
    const [timeS, { grid }] = [this.timesS[index], this.page];
    const { mode, complete } = grid.recording.facts;
    this.#shown = index;
    this.page.show(nowOf(grid, frame));
    this.charts.mark(timeS);
    this.feed.show(timeS);
    showLink(`Recorded ${mode === "live" ? "live" : "simulation"}${complete ? "" : ", cut short"}`, "calm");
    const [at, end] = [moment(timeS, 2), moment(this.timesS.at(-1), 1, true)];
    write(byId("clock"), hasClock() ? `${at}, until ${end}` : `t = ${at} of ${end}`);
    set(this.slider, { "aria-valuetext": at });
    clearTimeout(this.reminder);
    if (frame.why?.standing === "solving") this.reminder = setTimeout(() => this.#askAgain(), ASK_AGAIN_MS);
  }

  #askAgain() {
    this.#shown = null;
    this.#catchUp();
  }

  #setPlaying(playing) {
    this.#playing = playing;
    write(byId("play"), playing ? "Pause" : "Play");
    cancelAnimationFrame(this.tick);
    if (!playing) return this.#remember();
    if (this.#timeS >= this.timesS.at(-1)) this.#seek(this.timesS[0]);
    let lastMs = performance.now();
    const advance = (nowMs) => {
      this.#seek(this.#timeS + (Math.max(nowMs - lastMs, 0) / 1000) * Number(byId("speed").value));
      lastMs = nowMs;
      if (this.#timeS >= this.timesS.at(-1)) this.#setPlaying(false);
      else this.tick = requestAnimationFrame(advance);
    };
    this.tick = requestAnimationFrame(advance);
  }
}

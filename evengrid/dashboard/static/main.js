// Fetches the grid, and starts to follow it or to play its recording.

import { NO_SERVER, RETRY_MS, get, pause } from "./api.js";
import { Follower } from "./live.js";
import { Page, showLink } from "./page.js";
import { Playback } from "./playback.js";

let grid;
while (!(grid = await get("grid").catch(() => null))) {
  showLink("No data", "bad", `${NO_SERVER} Still trying.`);
  await pause(RETRY_MS);
}
const page = new Page(grid);
if (grid.recording) new Playback(page);
else new Follower(page).follow();

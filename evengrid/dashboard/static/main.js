// Fetches the grid, and starts to follow it or to play its recording.

import { get, pause } from "./api.js";
import { Follower } from "./live.js";
import { Page, showLink } from "./page.js";
import { Playback } from "./playback.js";

let grid;
while (!(grid = await get("grid").catch(() => null))) {
  showLink("No data", "bad", "The dashboard’s server does not answer. Still trying.");
  await pause(1000);
}
const page = new Page(grid);
if (grid.recording) new Playback(page);
else new Follower(page).follow();

// The moments that the page names. In a recording, each is a link that goes there.

import { moment } from "./clock.js";
import { html } from "./dom.js";

export const seekTo = (timeS) => dispatchEvent(new CustomEvent("seek", { detail: timeS }));

/** Nodes and text that name a moment. A run of an older version may have no frame of it. */
export function momentParts({ recording }, timeS, brief = false) {
  const text = moment(timeS, 2, brief);
  if (!recording) return [text];
  const link = html("button", { class: "link", title: "Go to this moment", onclick: () => seekTo(timeS) }, text);
  return recording.times_s.includes(timeS) ? [link] : [link, " (between two frames)"];
}

// Sends a panel's commands, and shows the plant's answer for as long as that is true.

import { command } from "./api.js";
import { html, set } from "./dom.js";

const OUTCOMES = {
  done: { word: "Done", tone: "good" },
  refused: { word: "Not done", tone: "bad" },
  doubted: { word: "Not sent", tone: "warn" },
  unknown: { word: "Outcome unknown", tone: "warn" },
};

export const answerText = ({ outcome, reason }) => `${OUTCOMES[outcome].word}: ${reason.replaceAll(" -> ", " → ")}`;

export class Answer {
  node = html("p", { class: "answer", role: "status" });
  /** The latest command: its `control`, the value `sent`, its `reply`, and the control's value `after` that. */
  #latest = null;
  #queue = Promise.resolve();

  /** `control` is what sends the value `sent`. It passes its present value to `follow`, if that stays put. */
  async send(levels, fields, control = null, sent = null, confirmed = false) {
    const latest = (this.#latest = { control, sent });
    this.say("calm", "Sending…");
    // One at a time, so that two quick clicks arrive in their order.
    const reply = await (this.#queue = this.#queue.then(() => command(levels, fields, confirmed)));
    if (latest !== this.#latest) return;
    latest.reply = reply;
    const onclick = () => this.send(levels, fields, control, sent, true);
    const offer = reply.outcome === "doubted" ? [". ", html("button", { class: "command", onclick }, "Send it anyway")] : [];
    this.say(OUTCOMES[reply.outcome].tone, answerText(reply), ...offer);
  }

  say(tone, ...parts) {
    set(this.node, { "data-tone": tone });
    this.node.replaceChildren(...parts);
    if (parts.length) this.node.scrollIntoView({ block: "nearest" });
  }

  /** Refuses what is no value at all, in place of the answer to an earlier command. */
  refuse(reason) {
    this.#latest = null;
    this.say("bad", answerText({ outcome: "refused", reason }));
  }

  /** The value that a control has sent and that the plant's state does not show yet, or else null. */
  underWay(control) {
    const { reply, sent, after, control: sender } = this.#latest ?? {};
    return sender === control && after === undefined && (reply?.outcome ?? "done") === "done" ? sent : null;
  }

  /** Takes a control's value at the plant's time `timeS`. Once something else changes it, the answer goes. */
  follow(control, value, timeS) {
    const latest = this.#latest;
    if (latest?.control !== control || !latest.reply) return;
    const { outcome, t_s: replyS = -Infinity } = latest.reply;
    if (latest.after === undefined) {
      if (value !== latest.sent && timeS <= replyS) return;
      // A number may be limited, but a switch that is not as commanded has been switched back.
      latest.after = outcome === "done" && typeof value === "boolean" ? latest.sent : value;
    }
    if (value === latest.after || (outcome === "unknown" && value === latest.sent)) {
      latest.after = value;
    } else if (outcome !== "doubted") {
      this.#latest = null;
      this.say("calm");
    }
  }
}

// Requests to the dashboard's server. Addresses are relative, so a proxy may serve it under a path.

const TIMEOUT_MS = 15000;
export const RETRY_MS = 1000;
export const NO_SERVER = "The dashboard’s server does not answer.";

export const pause = (ms) => new Promise((resolve) => setTimeout(resolve, ms));

// Against the origin, because fetch refuses an address that inherits a user and password from the page's.
const addressOf = (path) => new URL(path, location.origin + location.pathname);

export async function get(path, query = {}) {
  const address = addressOf(`api/${path}?${new URLSearchParams(query)}`);
  const response = await fetch(address, { signal: AbortSignal.timeout(TIMEOUT_MS) });
  if (!response.ok) throw new Error(await response.text());
  return response.json();
}

/** Reloads the page if another dashboard has taken the port, perhaps with another grid. */
export async function reloadIfReplaced(grid) {
  const served = await get("grid").catch(() => grid);
  if (served.instance !== grid.instance) location.reload();
}

/**
 * Sends what a person has typed or clicked. Resolves to a `reason`, the plant's `t_s` if it answered, and an `outcome`:
 * "done", "refused", "doubted" if it is sent only when `confirmed`, or "unknown" if no answer came.
 */
export async function command(levels, fields, confirmed = false) {
  try {
    const path = `api/cmd/${levels.map(encodeURIComponent).join("/")}?typed${confirmed ? "&confirmed" : ""}`;
    const response = await fetch(addressOf(path), {
      method: "POST",
      headers: { "Content-Type": "application/json" },
      body: JSON.stringify(fields),
      signal: AbortSignal.timeout(TIMEOUT_MS),
    });
    if (!response.headers.get("Content-Type")?.includes("json")) {
      // With 503, the server says that it sent nothing.
      return { outcome: response.status >= 500 && response.status !== 503 ? "unknown" : "refused", reason: await response.text() };
    }
    const answer = await response.json();
    return { ...answer, outcome: answer.accepted ? "done" : answer.may_confirm ? "doubted" : "refused" };
  } catch {
    return { outcome: "unknown", reason: "the dashboard’s server did not answer, but may have passed the command on" };
  }
}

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

/** Resolves to the plant's answer, or to a refusal that says why there is none. */
export async function command(levels, fields) {
  try {
    const response = await fetch(addressOf(`api/cmd/${levels.map(encodeURIComponent).join("/")}`), {
      method: "POST",
      headers: { "Content-Type": "application/json" },
      body: JSON.stringify(fields),
      signal: AbortSignal.timeout(TIMEOUT_MS),
    });
    const answered = response.headers.get("Content-Type")?.includes("json");
    return answered ? await response.json() : { accepted: false, reason: await response.text() };
  } catch {
    return { accepted: false, reason: "the dashboard's server did not answer" };
  }
}

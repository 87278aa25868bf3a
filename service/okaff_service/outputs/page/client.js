// Call the worker's API. The token is sent only in a header, and is stored only for this tab.

const ANSWER_WITHIN_MS = 15_000;
// Under a proxy's prefix the routes are below the page, whether or not its address ends in a slash.
const BASE = location.origin + location.pathname.replace(/\/?$/, "/");

class Refused extends Error {
  constructor(status, detail) {
    super(detail);
    this.status = status;
  }
}

const token = {
  value: null,
  load() {
    try {
      this.value = sessionStorage.getItem("okaff-token");
    } catch {
      // If storage is blocked, the token is asked for again after each reload.
    }
  },
  keep(value) {
    this.value = value;
    try {
      if (value === null) sessionStorage.removeItem("okaff-token");
      else sessionStorage.setItem("okaff-token", value);
    } catch {
      // If storage is blocked, the token lasts until the page is reloaded.
    }
  },
};

/** Throws `Refused` if the worker refuses, and something else if no worker answers. */
async function request(route, { headers = {}, withinMs = ANSWER_WITHIN_MS, ...options } = {}) {
  const response = await fetch(BASE + route, {
    headers: token.value ? { ...headers, Authorization: `Bearer ${token.value}` } : headers,
    cache: "no-store",
    signal: AbortSignal.timeout(withinMs),
    ...options,
  });
  clock.set(response.headers.get("Date"));
  const body = await response.json();
  if (!response.ok) throw new Refused(response.status, body.detail ?? `error ${response.status}`);
  return body;
}

/** GET a route. A parameter that is a list is repeated, and one that is null is left out. */
function ask(route, parameters = {}) {
  const pairs = Object.entries(parameters).flatMap(([name, given]) => [given].flat().map((one) => [name, one]));
  return request(`${route}?${new URLSearchParams(pairs.filter(([, value]) => value != null))}`);
}

/** A handler for `catch`, which turns a refusal with one of these statuses into its reason. */
function reasonFor(...statuses) {
  return (error) => {
    if (!statuses.includes(error.status)) throw error;
    return { reason: error.message };
  };
}

/** A sentence on why these lists may be stale or incomplete, or null if they are neither. */
function doubtIn(...lists) {
  const [stale, missing] = ["stale_reason", "missing_reason"].map((why) => lists.find((list) => list[why])?.[why]);
  if (stale) return `This may be out of date: ${stale}.`;
  return missing ? `Some streams are left out: ${missing}.` : null;
}

// Ask the worker. The token travels in a header alone, and is kept for this tab alone.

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
      // With storage blocked, it is asked for after each reload.
    }
  },
  keep(value) {
    this.value = value;
    try {
      if (value === null) sessionStorage.removeItem("okaff-token");
      else sessionStorage.setItem("okaff-token", value);
    } catch {
      // As above.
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
  const body = await response.json();
  if (!response.ok) throw new Refused(response.status, body.detail ?? `error ${response.status}`);
  return body;
}

/** A list repeats its parameter, and a null leaves it out. */
function ask(route, parameters = {}) {
  const pairs = Object.entries(parameters).flatMap(([name, given]) => [given].flat().map((one) => [name, one]));
  return request(`${route}?${new URLSearchParams(pairs.filter(([, value]) => value != null))}`);
}

/** For a catch: the worker's reason, if it refused with one of these statuses. */
function reasonFor(...statuses) {
  return (error) => {
    if (!statuses.includes(error.status)) throw error;
    return { reason: error.message };
  };
}

/** Why these lists may not be the whole truth, or null. */
function doubtIn(...lists) {
  const [stale, missing] = ["stale_reason", "missing_reason"].map((why) => lists.find((list) => list[why])?.[why]);
  if (stale) return `This may be out of date: ${stale}.`;
  return missing ? `Some streams are left out: ${missing}.` : null;
}

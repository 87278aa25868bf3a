// Words for counts and ages on the live page.

/** Shows the text, or hides the node if there is none. */
function say(node, text) {
  setText(node, text || "");
  node.hidden = !text;
}

const statusOf = (stream) => (stream.is_silence_accepted ? "silent, accepted" : stream.status);
const percent = (score) => `${Math.round(100 * Math.max(score, 0))}%`;
const sum = (counts) => Object.values(counts).reduce((total, count) => total + count, 0);

/** A count that lacks some partitions is a lower bound, shown as "7+", or as "?" if it is zero. */
const atLeast = (count, sure) => (sure ? whole(count) : count ? `${whole(count)}+` : "?");

/** The worker's clock, since the browser's may be wrong. */
const clock = {
  aheadMs: 0,
  now() {
    return Date.now() + this.aheadMs;
  },
  /** An answer's Date header counts whole seconds and may be a second old, so a small difference is none. */
  set(header) {
    const aheadMs = Date.parse(header) + 1000 - Date.now();
    if (Math.abs(aheadMs - this.aheadMs) > 3000) this.aheadMs = aheadMs;
  },
};

function duration(seconds) {
  const units = [[86400, "d"], [3600, "h"], [60, "min"]];
  const [size, unit] = units.find(([size]) => seconds >= size) ?? [1, "s"];
  return `${Math.max(Math.floor(seconds / size), 0)} ${unit}`;
}

/** How long ago, or null if the time is so far off that its date says more. */
function age(time) {
  const seconds = (clock.now() - Date.parse(time)) / 1000;
  return seconds < -60 || seconds > 30 * 86400 ? null : duration(seconds);
}

function ago(time) {
  if (!time) return "time unknown";
  const span = age(time);
  return span === null ? time.slice(0, 10) : /^[012] s/.test(span) ? "just now" : `${span} ago`;
}

/** Who gave a command and why. Each is isolated, so that text in another direction cannot reorder what is around it. */
const signed = ({ by, reason }) => [by && `by \u2068${by}\u2069`, reason && `“\u2068${reason}\u2069”`].filter(Boolean).join(": ");

function lasting(since) {
  if (!since) return "start unknown";
  const span = age(since);
  return span === null ? `since ${since.slice(0, 10)}` : `for ${span}`;
}

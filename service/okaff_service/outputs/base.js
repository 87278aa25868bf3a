// What the live page and the report share.

const byId = (id) => document.getElementById(id);
const palette = getComputedStyle(document.documentElement);
const colour = (name) => palette.getPropertyValue(`--${name}`).trim();
const whole = (number) => number.toLocaleString("en");
const counted = (number, noun) => `${whole(number)} ${noun}${number === 1 ? "" : "s"}`;

/**
 * The range of a y axis. uPlot's own rounds values such as 0.9999996 to one number, and then loops for ever.
 */
function valueRange(_, low, high) {
  if (low == null) return [0, 1];
  const margin = Math.max((high - low) / 10, Math.abs(high) * 1e-11);
  const room = low < high ? margin : Math.abs(high) / 100 || 1;
  return [low - room, high + room];
}

const spaced = (name) => name.replaceAll("_", " ");
const utc = (ms) => new Date(ms).toISOString().replace("T", " ").slice(0, -5);

// A time beyond the year 10000 counts as unknown, since it cannot be written as an ISO date.
const LATEST_MS = Date.UTC(10_000);
// If one pause takes more than this fraction of a plot's width, readings are placed by number instead.
const WIDEST_GAP = 0.8;

/**
 * Where readings lie along a plot: at their times if that keeps them in order and apart, and else
 * at their numbers. A mark is placed by its reading's number, so it is on that reading either way.
 */
function placeReadings(indexes, timesMs) {
  // A producer can put any number in a Kafka timestamp, such as a count of nanoseconds.
  const times = timesMs.map((ms) => (ms !== null && Math.abs(ms) < LATEST_MS ? ms : null));
  const widest = WIDEST_GAP * (times.at(-1) - times[0]);
  const follows = (ms, n) => n === 0 || (ms > times[n - 1] && ms - times[n - 1] <= widest);
  const dated = times.length > 1 && !times.includes(null);
  const byTime = dated && times.every(follows);
  const xs = byTime ? times.map((ms) => ms / 1000) : indexes;
  const position = (index) => Math.max(indexes.findLastIndex((other) => other <= index), 0);
  const at = (index) => xs[position(index)];
  const when = (n) => (times[n] == null ? `reading ${whole(indexes[n])}` : utc(times[n]));
  /** For an axis: each tick's time in ms, or null if the readings have none that tell them apart. */
  const tickTimes = (ticks) => {
    if (byTime) return ticks.map((seconds) => seconds * 1000);
    const found = ticks.map((index) => times[position(index)]);
    return dated && Math.abs(found.at(-1) - found[0]) >= 1000 * ticks.length ? found : null;
  };
  return { xs, byTime, at, when, tickTimes };
}

/** Labels for the x axis, as short as the ticks' spacing allows. The day is written where it changes. */
function tickLabels(line, ticks) {
  const times = line.tickTimes(ticks);
  if (!times) return ticks.map((index) => `#${whole(index)}`);
  const step = Math.min(...times.slice(1).map((ms, n) => Math.abs(ms - times[n]) || Infinity));
  const stamps = times.map((ms) => new Date(ms).toISOString());
  if (stamps.every((iso) => iso.endsWith("T00:00:00.000Z"))) return stamps.map((iso) => iso.slice(0, 10));
  return stamps.map((iso, n) => {
    const [day, time] = [iso.slice(0, 10), iso.slice(11, step >= 60_000 && step < Infinity ? 16 : step >= 1000 ? 19 : 23)];
    return stamps[n - 1]?.startsWith(day) ? time : `${time}\n${day}`;
  });
}

const TIME_STEPS_S = [0.001, 0.01, 0.1, 0.5, 1, 2, 5, 10, 15, 30]
  .concat([1, 2, 5, 10, 15, 30].map((minutes) => minutes * 60))
  .concat([1, 2, 3, 6, 12].map((hours) => hours * 3600))
  .concat([1, 2, 7, 14, 30, 90, 365, 3650, 36500, 365000].map((days) => days * 86400));
const COUNT_STEPS = Array.from({ length: 36 }, (_, n) => [1, 2, 5][n % 3] * 10 ** Math.floor(n / 3));

/** uPlot's options for the x axis of whatever `placeReadings` last gave. */
const readingsAxis = (line) => ({
  space: 80,
  incrs: () => (line().byTime ? TIME_STEPS_S : COUNT_STEPS),
  values: (_, ticks) => tickLabels(line(), ticks),
});

const CHANGES = {
  level_up: "rose",
  level_down: "fell",
  spread_up: "became noisier",
  spread_down: "became steadier",
  stuck: "got stuck",
  shape: "changed pattern",
};

const RATES = { rate_per_second: "per second", rate_per_hour: "per hour", rate_per_reading: "per reading" };

/** A counter is plotted as its rate. */
const titled = (name, role) => (role in RATES ? `${name}, ${RATES[role]}` : name);

/** An angle is plotted unwrapped, so that it does not jump at north, but is read as a bearing. */
function formatAs(role, number, digits) {
  if (role !== "angle" || number == null) return brief(number, digits);
  return `${brief(((number % 360) + 360) % 360, digits)}°`;
}

/** As many digits as it takes to see a difference of `gap` at that level. */
const digitsToTell = (level, gap) => Math.min(3 + Math.max(Math.ceil(Math.log10(Math.abs(level) / gap)), 0), 15) || 4;

/** One channel of an alarm, in figures. */
function describeChange({ name, kind, before, after, watched_as: role }) {
  const gap = Math.max(Math.abs(after.level - before.level), before.spread, after.spread);
  const state = ({ level, spread }) => `${formatAs(role, level, digitsToTell(before.level, gap))} ± ${brief(spread, 2)}`;
  return `${name} ${CHANGES[kind]}: ${state(before)} → ${state(after)}${role in RATES ? ` ${RATES[role]}` : ""}`;
}

function brief(number, digits = 4) {
  if (number == null) return "–";
  const rounded = Number(number.toPrecision(digits));
  const extreme = Math.abs(rounded) >= 1e12 || (rounded !== 0 && Math.abs(rounded) < 1e-5);
  return extreme ? rounded.toExponential() : String(rounded);
}

function labelWidth(_, labels) {
  return Math.max(44, 12 + 7 * Math.max(0, ...(labels ?? []).map((label) => label.length)));
}

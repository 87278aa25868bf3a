// Text and numbers, for the live page and the report. Nothing here or elsewhere parses a string as HTML.

const byId = (id) => document.getElementById(id);
const palette = getComputedStyle(document.documentElement);
const colour = (name) => palette.getPropertyValue(`--${name}`).trim();
const whole = (number) => number.toLocaleString("en");
const counted = (number, noun) => `${whole(number)} ${noun}${number === 1 ? "" : "s"}`;
const spaced = (name) => name.replaceAll("_", " ");
const utc = (ms) => new Date(ms).toISOString().replace("T", " ").slice(0, -5);

function element(tag, className, ...children) {
  const made = document.createElement(tag);
  if (className) made.className = className;
  made.append(...children);
  return made;
}

/** Leaves equal text alone, so that a selection survives and a screen reader does not repeat it. */
function setText(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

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

const ENDINGS = {
  accept: "accepted",
  dismiss: "dismissed",
  reset: "ended by a reset",
  age: "ended by age",
  eviction: "ended by eviction",
  settings: "ended by settings",
};

/** Only a recovery says that the readings are back. */
const isRecovery = (alarm) => alarm.phase === "recovered" && !(alarm.ended_by in ENDINGS);

/** How the alarm ended its episode, or null if it did not. */
const ending = (alarm) => (alarm.phase === "recovered" ? (ENDINGS[alarm.ended_by] ?? "recovered") : null);

/** One channel of an alarm, in figures. */
function describeChange({ name, kind, before, after, watched_as: role, expected_from: sources = [] }) {
  const gap = Math.max(Math.abs(after.level - before.level), before.spread, after.spread);
  const state = ({ level, spread }) => `${formatAs(role, level, digitsToTell(before.level, gap))} ± ${brief(spread, 2)}`;
  const from = sources.length ? ` (expected from ${sources.join(", ")})` : "";
  return `${name} ${CHANGES[kind]}: ${state(before)}${from} → ${state(after)}${role in RATES ? ` ${RATES[role]}` : ""}`;
}

function brief(number, digits = 4) {
  if (number == null) return "–";
  const rounded = Number(number.toPrecision(digits));
  const extreme = Math.abs(rounded) >= 1e12 || (rounded !== 0 && Math.abs(rounded) < 1e-5);
  return extreme ? rounded.toExponential() : String(rounded);
}

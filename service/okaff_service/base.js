// What the live page and the report share.

const byId = (id) => document.getElementById(id);
const palette = getComputedStyle(document.documentElement);
const colour = (name) => palette.getPropertyValue(`--${name}`).trim();
const whole = (number) => number.toLocaleString("en");
const counted = (number, noun) => `${whole(number)} ${noun}${number === 1 ? "" : "s"}`;

/** uPlot's own range rounds values such as 0.9999996 to one number, and then loops for ever. */
function valueRange(_, low, high) {
  if (low == null) return [0, 1];
  const margin = Math.max((high - low) / 10, Math.abs(high) * 1e-11);
  const room = low < high ? margin : Math.abs(high) / 100 || 1;
  return [low - room, high + room];
}

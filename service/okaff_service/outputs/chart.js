// The chart that the live page and the report both draw: some series over one stream's readings, with its changes marked.

const AXIS_FONT = "11px system-ui, sans-serif";
// A silent stream's plot is widened by this fraction, to show the time since its last reading.
const SILENT_FRACTION = 0.25;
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

/**
 * The range of a y axis. uPlot's own rounds values such as 0.9999996 to one number, and then loops for ever.
 */
function valueRange(_, low, high) {
  if (low == null) return [0, 1];
  const margin = Math.max((high - low) / 10, Math.abs(high) * 1e-11);
  const room = low < high ? margin : Math.abs(high) / 100 || 1;
  return [low - room, high + room];
}

function labelWidth(_, labels) {
  return Math.max(44, 12 + 7 * Math.max(0, ...(labels ?? []).map((label) => label.length)));
}

/** Which points to draw: those between two gaps, which have no line to show them. */
function lonePoints(plot, series, sparse) {
  const values = plot.data[series] ?? [];
  const lone = (n) => values[n] != null && values[n - 1] == null && values[n + 1] == null;
  return sparse ? null : [...values.keys()].filter(lone);
}

/** Options for a series that only bounds a band. */
const unseen = (more) => ({ stroke: "transparent", points: { show: false }, ...more });

class Chart {
  /** The first series is the value, and `more` are options for the others. A `small` one has no axes. */
  constructor(parent, title, { height, tone = "line", small = false, more = [], bands = [] }) {
    this.readout = element("small");
    const holder = element("div", "plot");
    holder.role = "img";
    holder.ariaLabel = `Plot of ${element("span", "", ...title).textContent}`;
    this.title = element("b", "", ...title);
    this.figure = parent.appendChild(element("figure", "", element("figcaption", "", this.title, this.readout), holder));
    Object.assign(this, { small, line: { ...placeReadings([], []), marks: [] } });
    this.plot = new uPlot({ ...this.options(tone, more), width: holder.clientWidth, height, bands }, [], holder);
    this.resizing = new ResizeObserver(() => {
      if (holder.clientWidth) this.plot.setSize({ width: holder.clientWidth, height });
    });
    this.resizing.observe(holder);
  }

  options(tone, more) {
    const { small } = this;
    const axis = {
      show: !small,
      font: AXIS_FONT,
      stroke: () => colour("faint"),
      grid: { stroke: () => colour("grid"), width: 1 },
      ticks: { show: false },
    };
    const stroke = () => colour(tone);
    const steps = () => (this.line.byTime ? TIME_STEPS_S : COUNT_STEPS);
    return {
      padding: small ? [4, 2, 4, 0] : [6, 26, 0, 0],
      legend: { show: false },
      cursor: { y: false, drag: { x: false, y: false }, sync: { key: this.figure.parentElement.id }, points: { show: false } },
      scales: { x: { time: false, range: () => this.span() }, y: { range: valueRange } },
      axes: [
        { ...axis, space: 80, size: 36, lineGap: 1.2, incrs: steps, values: (_, ticks) => tickLabels(this.line, ticks) },
        { ...axis, space: 26, size: labelWidth, values: (_, ticks) => ticks.map((y) => this.format(y, 12)) },
      ],
      series: [{}, { stroke, width: 1.3, points: { size: 4, space: 12, filter: lonePoints, fill: stroke } }, ...more],
      hooks: { drawAxes: [() => this.drawBehind()], setCursor: [() => this.read()] },
    };
  }

  span() {
    const [first = 0, last = 0] = [this.line.xs[0], this.line.xs.at(-1)];
    if (first >= last) return [first - 1, first + 1];
    return [first, this.line.silent ? last + SILENT_FRACTION * (last - first) : last];
  }

  /**
   * `line` is from `placeReadings`, with `marks` for its alarms. `concerns` says whether an alarm is about this
   * plot, and gives the channel's change if the mark should be labelled.
   */
  show(line, xs, series, concerns = () => true) {
    Object.assign(this, { line, concerns });
    this.plot.setData([xs, ...series]);
    this.read();
  }

  format(number, digits = 6) {
    return formatAs(this.role, number, digits);
  }

  describe([value]) {
    return this.format(value);
  }

  /** Show the figures under the pointer, or else the latest. */
  read() {
    const [xs = [], ...series] = this.plot?.data ?? [];
    const pointed = this.plot?.cursor.idx ?? null;
    const text = this.describe(series.map((values) => values[pointed ?? xs.length - 1]));
    const dated = pointed !== null && !this.small && pointed < xs.length;
    setText(this.readout, dated ? `${text} at ${this.line.when(this.line.xs.indexOf(xs[pointed]))}` : text);
  }

  drawBehind() {
    const { ctx, bbox } = this.plot;
    ctx.save();
    ctx.beginPath();
    ctx.rect(bbox.left, bbox.top, bbox.width, bbox.height);
    ctx.clip();
    ctx.font = `${11 * uPlot.pxRatio}px system-ui, sans-serif`;
    ctx.textBaseline = "top";
    const last = this.line.xs.at(-1);
    if (this.line.away?.channels.includes(this.name)) this.shade(this.line.away.from, last, "alarm", 0.07);
    if (this.line.silent) {
      const [left] = this.shade(last, this.span()[1], "warn", 0.14);
      if (!this.small) this.write("silent", left, "left", true);
    }
    for (const mark of this.line.marks) this.drawMark(mark);
    ctx.restore();
  }

  /** A band from where a change began to its alarm. It is grey on a plot that had no part in it. */
  drawMark({ from, to, alarm }) {
    const { ctx, bbox } = this.plot;
    const [part, ended] = [this.concerns(alarm), ending(alarm)];
    const tone = !part ? "faint" : isRecovery(alarm) ? "good" : ended ? "faint" : "alarm";
    // An end that is no recovery follows no change in the readings, so it is only a line.
    const [left, right] = this.shade(ended && !isRecovery(alarm) ? to : from, to, tone, 0.14);
    ctx.globalAlpha = part ? 1 : 0.35;
    ctx.fillRect(this.ruleAt(left, right) - uPlot.pxRatio / 2, bbox.top, uPlot.pxRatio, bbox.height);
    if (!part?.kind || this.small) return;
    // Put the label in the corner beside the change that the readings leave free.
    const roomLeft = left - bbox.left > 90 * uPlot.pxRatio;
    const high = part.kind !== (roomLeft ? "level_down" : "level_up");
    this.write(ended ?? spaced(part.kind), roomLeft ? left : right, roomLeft ? "right" : "left", high);
  }

  /** Which end of a mark's band gets a solid line. */
  ruleAt(change, alarm) {
    return alarm;
  }

  shade(from, to, tone, opacity) {
    const { ctx, bbox } = this.plot;
    const [left, right] = [from, to].map((x) => this.plot.valToPos(x, "x", true));
    Object.assign(ctx, { fillStyle: colour(tone), globalAlpha: opacity });
    ctx.fillRect(left, bbox.top, right - left, bbox.height);
    return [left, right];
  }

  write(text, beside, textAlign, high) {
    const { ctx, bbox } = this.plot;
    const pixel = uPlot.pxRatio;
    Object.assign(ctx, { textAlign, globalAlpha: 1 });
    const x = beside + (textAlign === "left" ? 6 : -6) * pixel;
    ctx.fillText(text, x, bbox.top + (high ? 2 * pixel : bbox.height - 14 * pixel));
  }

  remove() {
    this.resizing.disconnect();
    this.plot.destroy();
    this.figure.remove();
  }
}

/** The charts in one part of the page. They are made again only when their names change. */
class ChartSet {
  static all = [];

  constructor(parent, make) {
    Object.assign(this, { parent, make, charts: [], key: "[]" });
    ChartSet.all.push(this);
  }

  named(names) {
    if (JSON.stringify(names) !== this.key) {
      this.key = JSON.stringify(names);
      for (const chart of this.charts) chart.remove();
      this.charts = names.map((name) => this.make(this.parent, name, names.length));
    }
    return this.charts;
  }
}

matchMedia("(prefers-color-scheme: dark)").addEventListener("change", () => {
  for (const { charts } of ChartSet.all) for (const chart of charts) chart.plot.redraw(false);
});

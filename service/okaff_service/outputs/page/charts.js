// Plots over one stream's readings, with its changes marked.

const AXIS_FONT = "11px system-ui, sans-serif";
// The band of expected values reaches so many spreads to either side of the level.
const SPREADS_EXPECTED = 3;
// A silent stream's plot is widened by this fraction, to show the time since its last reading.
const SILENT_FRACTION = 0.25;

/** Where each reading and alarm lies. `now` is the stream's state, if the readings are its latest. */
function timeline({ first_index: first, times_ms: times }, alarms, now = null) {
  const line = placeReadings(times.map((_, n) => first + n), times);
  // A stream that was forgotten counts from zero again, so the time must agree too.
  const find = (index, at, dated) => {
    const agrees = (time) => (time === null ? !dated : Math.abs(time - Date.parse(at)) < 2);
    if (agrees(times[index - first])) return index;
    // The readings around an alarm may lack repeated and late ones, which shifts their numbers.
    const position = dated && !now ? times.findIndex(agrees) : -1;
    return position < 0 ? null : first + position;
  };
  const marks = alarms.flatMap((alarm) => {
    const to = find(alarm.index, alarm.detected_at, alarm.dated);
    const from = find(alarm.change_index, alarm.changed_at, alarm.dated) ?? alarm.change_index;
    return to === null ? [] : [{ from: line.at(from), to: line.at(to), alarm }];
  });
  const change = now?.episodes.find((episode) => !isSilence(episode));
  const away = change && now.episode && { from: line.at(now.episode.index), channels: change.channels };
  return { ...line, marks, away, silent: now?.status === "silent" };
}

class Chart {
  /** A `small` one has no axes. The first series is the value; `more` are options for the others. */
  constructor(parent, title, { height, tone = "line", small = false, more = [], bands = [] }) {
    this.readout = element("small");
    const holder = element("div", "plot");
    holder.role = "img";
    holder.ariaLabel = `Plot of ${element("span", "", ...title).textContent}`;
    this.title = element("b", "", ...title);
    this.figure = parent.appendChild(element("figure", "", element("figcaption", "", this.title, this.readout), holder));
    Object.assign(this, { small, line: timeline({ first_index: 0, times_ms: [] }, []) });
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
    return {
      padding: small ? [4, 2, 4, 0] : [6, 14, 0, 0],
      legend: { show: false },
      cursor: { y: false, drag: { x: false, y: false }, sync: { key: this.figure.parentElement.id }, points: { show: false } },
      scales: { x: { time: false, range: () => this.span() }, y: { range: valueRange } },
      axes: [
        { ...axis, ...readingsAxis(() => this.line), size: 36, lineGap: 1.2 },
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

  /** `concerns` says whether an alarm is about this plot. */
  show(line, xs, series, concerns = () => true) {
    Object.assign(this, { line, concerns });
    this.plot.setData([xs, ...series]);
    this.read();
  }

  format(number, digits = 6) {
    return brief(number, digits);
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
    const { ctx } = this.plot;
    ctx.save();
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
    const [part, recovered] = [this.concerns(alarm), alarm.phase === "recovered"];
    const [left, right] = this.shade(from, to, !part ? "faint" : recovered ? "good" : "alarm", 0.14);
    ctx.globalAlpha = part ? 1 : 0.35;
    ctx.fillRect(right - uPlot.pxRatio / 2, bbox.top, uPlot.pxRatio, bbox.height);
    if (!part?.kind || this.small) return;
    // Put the label in the corner beside the change that the readings leave free.
    const roomLeft = left - bbox.left > 90 * uPlot.pxRatio;
    const high = part.kind !== (roomLeft ? "level_down" : "level_up");
    this.write(recovered ? "recovered" : spaced(part.kind), roomLeft ? left : right, roomLeft ? "right" : "left", high);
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

/** Add whole turns to angles, so that their line does not jump at north and stays near the `guide` line. */
function unwrapAngles(bearings, guide = []) {
  const nearest = (bearing, to) => bearing + 360 * Math.round((to - bearing) / 360);
  let before = null;
  return bearings.map((bearing, n) => {
    if (bearing === null) return null;
    const level = guide[n] ?? null;
    const guided = level !== null && (before === null || Math.abs(nearest(bearing, level) - level) < 90);
    before = nearest(bearing, guided ? level : (before ?? guide.find((one) => one !== null) ?? bearing));
    return before;
  });
}

/** A channel's readings, over the band in which they were expected. */
class ChannelChart extends Chart {
  constructor(parent, name, height) {
    const unseen = () => ({ stroke: "transparent", points: { show: false } });
    const level = { stroke: () => colour("faint"), width: 1, dash: [3, 4], points: { show: false } };
    const bands = [{ series: [3, 4], fill: () => colour("expected") }];
    super(parent, [name], { height, more: [level, unseen(), unseen()], bands });
    this.name = name;
  }

  showChannel(line, { name, values, expected, spread }, stream) {
    this.role = stream.watched_as[stream.channels.indexOf(name)];
    setText(this.title, titled(name, this.role));
    if (this.role === "angle") {
      expected = unwrapAngles(expected);
      values = unwrapAngles(values, expected);
    }
    const edge = (side) => expected.map((level, n) => (level === null ? null : level + side * SPREADS_EXPECTED * spread[n]));
    this.show(line, line.xs, [values, expected, edge(1), edge(-1)], (alarm) => alarm.channels.find((c) => c.name === name));
  }

  format(number, digits = 6) {
    return formatAs(this.role, number, digits);
  }

  describe([value, level, high]) {
    if (level == null) return this.format(value);
    const digits = Math.max(digitsToTell(level, high - level) - 1, 3);
    return `${this.format(value, digits)}, expected ${this.format(level, digits)}`;
  }
}

/** A test's value between its limits. */
class TestChart extends Chart {
  constructor(parent, name, small) {
    const limit = () => ({ stroke: () => colour("alarm"), dash: [4, 4], points: { size: 3, filter: lonePoints } });
    super(parent, [name], { height: small ? 56 : 160, tone: "figure", small, more: [limit(), limit()] });
  }

  describe([value, ...limits]) {
    const format = (number) => (this.small ? (number?.toFixed(1) ?? "–") : this.format(number));
    const bounds = limits.filter((bound) => bound != null);
    if (bounds.length) return `${format(value)} / ${bounds.map(format).join(" to ")}`;
    return value == null ? "–" : "no limit";
  }
}

/** Which points to draw: those between two gaps, which have no line to show them. */
function lonePoints(plot, series, sparse) {
  const values = plot.data[series] ?? [];
  const lone = (n) => values[n] != null && values[n - 1] == null && values[n + 1] == null;
  return sparse ? null : [...values.keys()].filter(lone);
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

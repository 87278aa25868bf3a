// The report's charts. They zoom together, and draw nothing between readings that were left out.

// Readings that are at most so many pixels apart are joined, since no value could be read off the line between them.
const JOINED_PIXELS = 4;
// Consecutive readings are not joined over a pause of more than so many times the usual one.
const JOINED_PAUSES = 3;

class ZoomChart extends Chart {
  /** `onZoom` is given the stretch that was dragged across, or nothing after a double click. */
  static onZoom = () => {};

  options(...given) {
    const options = super.options(...given);
    delete options.scales.x.range;
    const bind = { dblclick: () => () => ZoomChart.onZoom() };
    Object.assign(options.cursor, { drag: { x: true, y: false, setScale: false, dist: 4 }, bind });
    options.cursor.sync = { key: "report", filters: { pub: (type) => type === "mousemove" || type === "mouseleave" } };
    options.hooks.setSelect = [
      (plot) => {
        const { left, width } = plot.select;
        plot.setSelect({ width: 0, height: 0 }, false);
        if (width) ZoomChart.onZoom(plot.posToVal(left, "x"), plot.posToVal(left + width, "x"));
      },
    ];
    // One width for every y axis keeps the charts' readings above one another.
    options.axes[1].size = 64;
    return options;
  }

  ruleAt(change) {
    return change;
  }

  /** The figures under the pointer, or else the hint. */
  read() {
    if (this.plot?.cursor.idx == null) setText(this.readout, this.hint ?? "");
    else super.read();
  }
}

/** A channel's readings, over the band in which they were expected. `indexes` has the readings' numbers. */
class ReadingsChart extends ZoomChart {
  constructor(parent, name) {
    // The readings set the scale, for a young stream's wide expectations would flatten them.
    const bound = unseen({ auto: false, paths: () => null });
    super(parent, [name], { height: 190, more: [bound, bound] });
  }

  options(...given) {
    const options = super.options(...given);
    Object.assign(options.series[1], { points: { show: false }, paths: () => ({ stroke: this.readingsPath() }) });
    return options;
  }

  /** The readings in view, with one more on either side, as runs of those that may be joined: [position, x in pixels]. */
  runs() {
    const { plot, indexes = [], line } = this;
    const [xs = []] = plot?.data ?? [];
    const { min, max } = plot?.scales.x ?? {};
    const runs = [];
    let before = null;
    for (let n = 0; n < xs.length && !(xs[n - 1] > max); n++) {
      if (xs[n + 1] < min) continue;
      const x = plot.valToPos(xs[n], "x", true);
      const follows = indexes[n] - indexes[n - 1] === 1 && xs[n] - xs[n - 1] <= JOINED_PAUSES * line.usualStep;
      if (before === null || !(follows || x - before <= JOINED_PIXELS * uPlot.pxRatio)) runs.push([]);
      runs.at(-1).push([n, x]);
      before = x;
    }
    return runs;
  }

  readingsPath() {
    const path = new Path2D();
    for (const run of this.runs()) {
      const points = run.map(([n, x]) => [x, this.plot.valToPos(this.plot.data[1][n], "y", true)]);
      const [x, y] = points[0];
      path.moveTo(x, y);
      for (const point of points) path.lineTo(...point);
      // A run that is too short to be seen as a line is a dot.
      if (points.at(-1)[0] - x < 2 * uPlot.pxRatio) path.arc(...points.at(-1), uPlot.pxRatio, 0, 7);
    }
    return path;
  }

  drawBehind() {
    const { ctx, bbox, data } = this.plot ?? {};
    if (!data?.[1]) return;
    ctx.save();
    ctx.beginPath();
    ctx.rect(bbox.left, bbox.top, bbox.width, bbox.height);
    ctx.clip();
    for (const { from, to, episode } of this.line.spans ?? []) {
      const isOwn = !episode.channels.length || episode.channels.includes(this.name) || episode.events.some(this.concerns);
      if (isOwn) this.shade(from, to, episode.kind === "silent" ? "warn" : "alarm", 0.08);
    }
    Object.assign(ctx, { fillStyle: colour("expected"), globalAlpha: 1 });
    ctx.beginPath();
    const y = (series, n) => this.plot.valToPos(data[series][n], "y", true);
    for (const run of this.runs()) {
      run.forEach(([n, x], place) => {
        const [m, left] = run[place - 1] ?? [n, x - uPlot.pxRatio];
        if (data[2][n] == null || data[2][m] == null) return;
        ctx.moveTo(left, y(2, m));
        for (const corner of [[x, y(2, n)], [x, y(3, n)], [left, y(3, m)]]) ctx.lineTo(...corner);
      });
    }
    ctx.fill();
    ctx.restore();
    super.drawBehind();
  }

  /** Another channel's alarm is only a line, since a grey band would be taken for what was expected. */
  drawMark(mark) {
    super.drawMark(this.concerns(mark.alarm) ? mark : { ...mark, to: mark.from });
  }

  describe([value, high, low]) {
    if (value == null) return "no value";
    const expected = low == null ? "" : `, expected ${this.format(low, 4)} to ${this.format(high, 4)},`;
    return this.format(value, 12) + expected;
  }
}

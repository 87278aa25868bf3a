// Draws the data that page.py embeds.

const report = JSON.parse(byId("data").textContent);
const FIGURES = {
  statistic: ["Statistic Sₜ", "how alike the recent readings are; blank while learning"],
  forgettingFactor: ["Forgetting factor λₜ", "falls when the past stops being a guide"],
};

/** It is zoomed by dragging, and so are the others with it. */
class ZoomChart extends Chart {
  options(...given) {
    const options = super.options(...given);
    delete options.scales.x.range;
    Object.assign(options.cursor, { drag: { x: true, y: false }, sync: { key: "report" } });
    // One width for every y axis keeps the charts' readings above one another.
    options.axes[1].size = 76;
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

/** A channel's highest and lowest value in each bucket, over the band in which they were expected. */
class RangeChart extends ZoomChart {
  constructor(parent, name) {
    const low = { stroke: () => colour("line"), width: 1.3, points: { show: false } };
    // The readings set the scale, for a young stream's wide expectations would flatten them.
    const more = [low, unseen({ auto: false }), unseen({ auto: false })];
    const bands = [{ series: [1, 2], fill: () => `${colour("line")}55` }, { series: [3, 4], fill: () => colour("expected") }];
    super(parent, [name], { height: 180, more, bands });
  }

  describe(values) {
    const range = (ends, digits) => [...new Set(ends.filter((y) => y != null).map((y) => this.format(y, digits)))].reverse().join(" to ");
    const expected = range(values.slice(2), 4);
    return (range(values.slice(0, 2), 12) || "no value") + (expected && `, expected ${expected},`);
  }
}

const channelCharts = new ChartSet(byId("channels"), (parent, name) => new RangeChart(parent, name));
const figureCharts = new ChartSet(byId("figures"), (parent, name) => {
  const [title, hint] = FIGURES[name];
  return Object.assign(new ZoomChart(parent, [title], { height: 140, tone: "figure" }), { hint });
});
let line = null;

function zoom(min = line.xs[0], max = line.xs.at(-1)) {
  for (const { plot } of [...channelCharts.charts, ...figureCharts.charts]) plot.setScale("x", { min, max });
}

function zoomTo(stream, alarm) {
  const margin = Math.max(stream.margin - 1, 20);
  const last = stream.index.findIndex((index) => index >= alarm.index + margin);
  zoom(line.at(alarm.change_index - margin), line.xs.at(last));
  const position = stream.channels.findIndex(({ name }) => name === alarm.channels[0].name);
  channelCharts.charts[position]?.figure.scrollIntoView({ block: "nearest" });
}

function showCharts(stream) {
  line = placeReadings(stream.index, stream.timesMs);
  line.marks = stream.alarms.map((alarm) => ({ from: line.at(alarm.change_index), to: line.at(alarm.index), alarm }));
  channelCharts.named(stream.channels.map(({ name, role }) => titled(name, role))).forEach((chart, n) => {
    const { name, role, low, high, expectedLow, expectedHigh } = stream.channels[n];
    chart.role = role;
    chart.show(line, line.xs, [high, low, expectedHigh, expectedLow], (alarm) => alarm.channels.some((c) => c.name === name));
  });
  setText(byId("left-out"), stream.channelsLeftOut ? `Not drawn: ${counted(stream.channelsLeftOut, "more channel")}.` : "");
  const [names, sampled] = [Object.keys(FIGURES), stream.sampled.map((bucket) => line.xs[bucket])];
  figureCharts.named(names).forEach((chart, n) => chart.show(line, sampled, [stream[names[n]]]));
  zoom();
}

function alarmButton(stream, alarm) {
  const { name, value, limit } = alarm.test;
  const when = alarm.dated ? utc(Date.parse(alarm.detected_at)) : null;
  const how = ending(alarm) ?? alarm.severity;
  const delay = counted(alarm.index - alarm.change_index + 1, "reading");
  const small = (text) => element("small", "", text);
  const button = element("button", "", small([when, `line ${alarm.source.offset}`, how].filter(Boolean).join(" · ")));
  button.append(element("strong", "", alarm.summary), ...alarm.channels.map(describeChange).map(small));
  if (!ending(alarm) || isRecovery(alarm)) {
    button.append(small(`Found in ${delay}; ${name} test at ${brief(value, 3)}, limit ${brief(limit, 3)}`));
  }
  button.addEventListener("click", () => {
    for (const one of byId("alarm-list").querySelectorAll("button")) one.ariaCurrent = one === button ? "true" : null;
    zoomTo(stream, alarm);
  });
  return button;
}

// The address alone says which stream is shown, so Back and a reload agree with the chooser.
function show() {
  const wanted = new URLSearchParams(location.hash.slice(1)).get("stream");
  const position = Math.max(report.streams.findIndex(({ id }) => id === wanted), 0);
  const stream = report.streams[position];
  byId("stream").selectedIndex = position;
  const shown = stream.alarms.length < stream.alarmCount ? `The first ${stream.alarms.length} of ` : "";
  const calm = `No change found in ${counted(stream.count, "reading")}`;
  setText(byId("alarm-heading"), stream.alarmCount ? shown + counted(stream.alarmCount, "alarm") : calm);
  byId("alarm-list").replaceChildren(...stream.alarms.map((alarm) => element("li", "", alarmButton(stream, alarm))));
  showCharts(stream);
}

const leftOut = report.streamCount > report.streams.length;
byId("totals").textContent =
  `${counted(report.alarmCount, "alarm")} in ${counted(report.readings, "reading")} of ` +
  `${counted(report.streamCount, "stream")}.` +
  (leftOut ? ` The ${report.streams.length} with the most alarms are shown.` : "");
for (const note of report.notes) byId("notes").append(element("li", "", note));
for (const { id, alarmCount } of report.streams) byId("stream").append(new Option(`${id} (${counted(alarmCount, "alarm")})`));
byId("chooser").hidden = report.streams.length < 2;
byId("stream").addEventListener("change", ({ target }) => {
  location.hash = new URLSearchParams({ stream: report.streams[target.selectedIndex].id });
});
addEventListener("hashchange", show);
byId("whole").addEventListener("click", () => zoom());
// A chart's own double click would return to its own data, which for S and λ is shorter.
byId("charts").addEventListener("dblclick", () => setTimeout(() => zoom()));
show();

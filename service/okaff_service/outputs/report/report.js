// Draws the data that page.py embeds. Users' text is only ever set as textContent.
(() => {
  "use strict";

  const report = JSON.parse(byId("data").textContent);

  let charts = [];
  let line = null;
  let extent = [0, 1];

  function add(parent, tag, text = "", className = "") {
    const child = parent.appendChild(document.createElement(tag));
    child.textContent = text;
    if (className) child.className = className;
    return child;
  }

  function zoom(min, max) {
    for (const chart of charts) {
      const scale = chart.scales.x;
      if (scale.min !== min || scale.max !== max) chart.setScale("x", { min, max });
    }
  }

  function zoomTo(stream, alarm) {
    const margin = Math.max(stream.margin - 1, 20);
    const last = stream.index.findIndex((index) => index >= alarm.index + margin);
    zoom(line.at(alarm.change_index - margin), line.xs.at(last));
    const position = stream.channels.findIndex(({ name }) => name === alarm.channels[0].name);
    charts[position]?.root.parentElement.scrollIntoView({ block: "nearest" });
  }

  // Alarms that name the channel are red, or green for a recovery; the stream's others are faint.
  function drawMarks(chart, stream, channel) {
    const { ctx, bbox } = chart;
    ctx.save();
    ctx.beginPath();
    ctx.rect(bbox.left, bbox.top, bbox.width, bbox.height);
    ctx.clip();
    for (const alarm of stream.alarms) {
      const named = channel === null || alarm.channels.some(({ name }) => name === channel);
      const [from, to] = [alarm.change_index, alarm.index].map((index) => chart.valToPos(line.at(index), "x", true));
      ctx.fillStyle = colour(!named ? "faint" : alarm.phase === "recovered" ? "good" : "alarm");
      ctx.globalAlpha = named ? 0.16 : 0.08;
      ctx.fillRect(from, bbox.top, to - from, bbox.height);
      ctx.globalAlpha = named ? 0.9 : 0.3;
      ctx.fillRect(from, bbox.top, devicePixelRatio * (named ? 1.5 : 1), bbox.height);
    }
    ctx.restore();
  }

  function describePoint(chart, role) {
    const at = chart.cursor.idx;
    if (at == null) return "";
    const [x, ...ys] = chart.data.map((values) => values[at]);
    const range = (ends, digits) =>
      [...new Set(ends.filter((y) => y != null).map((y) => formatAs(role, y, digits)))].reverse().join(" to ");
    const expected = range(ys.slice(2), 4);
    const value = `${range(ys.slice(0, 2), 12) || "no value"} at ${line.when(line.xs.indexOf(x))}`;
    return expected ? `${value}; expected ${expected}` : value;
  }

  function addChart(stream, { title, hint = "", channel = null, role, data }) {
    const card = add(byId("charts"), "div", "", "chart");
    const heading = add(card, "h3");
    add(heading, "span", title);
    const readout = add(heading, "small", hint);
    const stroke = colour(channel === null ? "figure" : "line");
    const lines = { stroke: colour("grid"), width: 1 };
    const axis = { stroke: colour("faint"), grid: lines, ticks: lines };
    // S and λ are samples, so their points show wherever there is room.
    const points = channel === null ? { size: 4, fill: stroke } : { show: false };
    const options = {
      width: card.clientWidth - 20,
      height: channel === null ? 140 : 180,
      legend: { show: false },
      cursor: { y: false, sync: { key: "report" }, points: { show: false } },
      scales: { x: { time: false, min: extent[0], max: extent[1] }, y: { range: valueRange } },
      axes: [
        { ...axis, ...readingsAxis(() => line), size: 44 },
        { ...axis, size: 76, values: (_, ticks) => ticks.map((tick) => formatAs(role, tick, 12)) },
      ],
      // The readings set the scale, for a young stream's wide expectations would flatten them.
      series: [{}, ...data.slice(1).map((_, n) => ({ stroke: n < 2 ? stroke : "transparent", auto: n < 2, width: 1, points }))],
      bands: channel === null ? [] : [{ series: [1, 2], fill: `${stroke}55` }, { series: [3, 4], fill: colour("expected") }],
      hooks: {
        draw: [(chart) => drawMarks(chart, stream, channel)],
        setCursor: [(chart) => (readout.textContent = describePoint(chart, role) || hint)],
      },
    };
    charts.push(new uPlot(options, data, card));
  }

  function showCharts(stream) {
    charts.forEach((chart) => chart.destroy());
    charts = [];
    byId("charts").replaceChildren();
    line = placeReadings(stream.index, stream.timesMs);
    const { xs } = line;
    extent = [xs[0], xs.at(-1)];
    for (const { name, role, low, high, expectedLow, expectedHigh } of stream.channels) {
      addChart(stream, { title: titled(name, role), channel: name, role, data: [xs, high, low, expectedHigh, expectedLow] });
    }
    if (stream.channelsLeftOut) {
      add(byId("charts"), "p", `Not drawn: ${counted(stream.channelsLeftOut, "more channel")}.`);
    }
    const sampled = stream.sampled.map((bucket) => xs[bucket]);
    addChart(stream, {
      title: "Statistic Sₜ",
      hint: "how alike the recent readings are; blank while learning",
      data: [sampled, stream.statistic],
    });
    addChart(stream, {
      title: "Forgetting factor λₜ",
      hint: "falls when the past stops being a guide",
      data: [sampled, stream.forgettingFactor],
    });
  }

  function showAlarms(stream) {
    const shown = stream.alarms.length < stream.alarmCount ? `The first ${stream.alarms.length} of ` : "";
    byId("alarm-heading").textContent = stream.alarmCount
      ? shown + counted(stream.alarmCount, "alarm")
      : `No change found in ${counted(stream.count, "reading")}`;
    const list = byId("alarm-list");
    list.replaceChildren();
    for (const alarm of stream.alarms) {
      const button = add(add(list, "li"), "button");
      const { name, value, limit } = alarm.test;
      const when = alarm.dated ? utc(Date.parse(alarm.detected_at)) : null;
      const how = alarm.phase === "recovered" ? alarm.phase : alarm.severity;
      add(button, "small", [when, `line ${alarm.source.offset}`, how].filter(Boolean).join(" · "));
      add(button, "strong", alarm.summary);
      for (const change of alarm.channels) add(button, "small", describeChange(change));
      const delay = counted(alarm.index - alarm.change_index + 1, "reading");
      add(button, "small", `Found in ${delay}; ${name} test at ${brief(value, 3)}, limit ${brief(limit, 3)}`);
      button.addEventListener("click", () => {
        list.querySelector("[aria-current]")?.removeAttribute("aria-current");
        button.setAttribute("aria-current", "true");
        zoomTo(stream, alarm);
      });
    }
  }

  // The address alone says which stream is shown, so Back and a reload agree with the chooser.
  function show() {
    const wanted = new URLSearchParams(location.hash.slice(1)).get("stream");
    const position = Math.max(report.streams.findIndex(({ id }) => id === wanted), 0);
    const stream = report.streams[position];
    byId("stream").selectedIndex = position;
    showAlarms(stream);
    showCharts(stream);
  }

  const leftOut = report.streamCount > report.streams.length;
  byId("totals").textContent =
    `${counted(report.alarmCount, "alarm")} in ${counted(report.readings, "reading")} of ` +
    `${counted(report.streamCount, "stream")}.` +
    (leftOut ? ` The ${report.streams.length} with the most alarms are shown.` : "");
  for (const note of report.notes) add(byId("notes"), "li", note);
  for (const { id, alarmCount } of report.streams) {
    add(byId("stream"), "option", `${id} (${counted(alarmCount, "alarm")})`);
  }
  byId("chooser").hidden = report.streams.length < 2;
  byId("stream").addEventListener("change", ({ target }) => {
    location.hash = new URLSearchParams({ stream: report.streams[target.selectedIndex].id });
  });
  addEventListener("hashchange", show);
  byId("whole").addEventListener("click", () => zoom(...extent));
  // A chart's own double click would return to its own data, which for S and λ is shorter.
  byId("charts").addEventListener("dblclick", () => setTimeout(() => zoom(...extent)));
  matchMedia("(prefers-color-scheme: dark)").addEventListener("change", show);
  addEventListener("resize", () => {
    for (const chart of charts) {
      chart.setSize({ width: chart.root.parentElement.clientWidth - 20, height: chart.height });
    }
  });
  show();
})();

// Draws the data that page.py embeds. Users' text is only ever set as textContent.
(() => {
  "use strict";

  const report = JSON.parse(byId("data").textContent);
  const clock = (iso) => iso.slice(0, 19).replace("T", " ");
  const figure = (value, digits = 4) => String(Number(value.toPrecision(digits)));
  const KINDS = {
    level_up: "rose",
    level_down: "fell",
    spread_up: "became noisier",
    spread_down: "became steadier",
    stuck: "got stuck",
    shape: "changed pattern",
  };

  let charts = [];
  let extent = [0, 1];

  function add(parent, tag, text = "", className = "") {
    const child = parent.appendChild(document.createElement(tag));
    child.textContent = text;
    if (className) child.className = className;
    return child;
  }

  // Where an alarm's change began, and where it was detected, on the stream's x axis.
  function span(stream, alarm) {
    if (!stream.time) return [alarm.change_index, alarm.index];
    return [alarm.changed_at, alarm.detected_at].map((iso) => Date.parse(iso) / 1000);
  }

  function zoom(min, max) {
    for (const chart of charts) {
      const scale = chart.scales.x;
      if (scale.min !== min || scale.max !== max) chart.setScale("x", { min, max });
    }
  }

  function zoomTo(stream, alarm) {
    const xs = stream.time ?? stream.index;
    const margin = Math.max(stream.margin - 1, 20);
    const first = stream.index.findLastIndex((index) => index <= alarm.change_index - margin);
    const last = stream.index.findIndex((index) => index >= alarm.index + margin);
    zoom(xs[Math.max(first, 0)], xs.at(last));
  }

  // Alarms that name the channel are red; the stream's others are faint.
  function drawMarks(chart, stream, channel) {
    const { ctx, bbox } = chart;
    ctx.save();
    ctx.beginPath();
    ctx.rect(bbox.left, bbox.top, bbox.width, bbox.height);
    ctx.clip();
    for (const alarm of stream.alarms) {
      const named = channel === null || alarm.channels.some(({ name }) => name === channel);
      const [from, to] = span(stream, alarm).map((x) => chart.valToPos(x, "x", true));
      ctx.fillStyle = colour(named ? "alarm" : "faint");
      ctx.globalAlpha = named ? 0.16 : 0.08;
      ctx.fillRect(from, bbox.top, to - from, bbox.height);
      ctx.globalAlpha = named ? 0.9 : 0.3;
      ctx.fillRect(from, bbox.top, devicePixelRatio * (named ? 1.5 : 1), bbox.height);
    }
    ctx.restore();
  }

  function describePoint(chart, stream) {
    const at = chart.cursor.idx;
    if (at == null) return "";
    const [x, ...ys] = chart.data.map((values) => values[at]);
    const values = [...new Set(ys.filter((y) => y != null))].map((y) => figure(y, 12));
    const where = stream.time ? clock(new Date(x * 1000).toISOString()) : `reading ${x}`;
    return `${values.reverse().join(" to ") || "no value"} at ${where}`;
  }

  function addChart(stream, { title, hint = "", channel = null, data }) {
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
      tzDate: (seconds) => uPlot.tzDate(new Date(seconds * 1000), "Etc/UTC"),
      legend: { show: false },
      cursor: { y: false, sync: { key: "report" }, points: { show: false } },
      scales: { x: { time: Boolean(stream.time), min: extent[0], max: extent[1] }, y: { range: valueRange } },
      axes: [
        { ...axis, space: 90, ...(stream.time && { values: timeLabels }), size: 44 },
        { ...axis, size: 76, values: (_, ticks) => ticks.map((tick) => figure(tick, 12)) },
      ],
      series: [{}, ...data.slice(1).map(() => ({ stroke, width: 1, points }))],
      bands: data.length === 3 ? [{ series: [1, 2], fill: `${stroke}55` }] : [],
      hooks: {
        draw: [(chart) => drawMarks(chart, stream, channel)],
        setCursor: [(chart) => (readout.textContent = describePoint(chart, stream) || hint)],
      },
    };
    charts.push(new uPlot(options, data, card));
  }

  function timeLabels(_, ticks, __, ___, stepSeconds) {
    const stamps = ticks.map((tick) => new Date(tick * 1000).toISOString());
    return stamps.map((iso, place) => {
      const day = iso.slice(0, 10);
      if (stepSeconds >= 86400) return day;
      const time = iso.slice(11, stepSeconds >= 60 ? 16 : stepSeconds >= 1 ? 19 : 23);
      return stamps[place - 1]?.startsWith(day) ? time : `${time}\n${day}`;
    });
  }

  function showCharts(stream) {
    charts.forEach((chart) => chart.destroy());
    charts = [];
    byId("charts").replaceChildren();
    const xs = stream.time ?? stream.index;
    extent = [xs[0], xs.at(-1)];
    for (const { name, low, high } of stream.channels) {
      addChart(stream, { title: name, channel: name, data: [xs, high, low] });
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

  function describeChange({ name, kind, before, after }) {
    const gap = Math.max(Math.abs(after.level - before.level), before.spread, after.spread);
    const digits = Math.min(3 + Math.max(Math.ceil(Math.log10(Math.abs(before.level) / gap)), 0), 15);
    const state = ({ level, spread }) => `${figure(level, digits || 4)} ± ${figure(spread, 2)}`;
    return `${name} ${KINDS[kind]}: ${state(before)} → ${state(after)}`;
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
      add(button, "small", `${clock(alarm.detected_at)} · line ${alarm.source.offset}`);
      add(button, "strong", alarm.summary);
      for (const change of alarm.channels) add(button, "small", describeChange(change));
      const delay = counted(alarm.index - alarm.change_index + 1, "reading");
      add(button, "small", `Found in ${delay}; ${name} test at ${figure(value, 3)}, limit ${figure(limit, 3)}`);
      button.addEventListener("click", () => {
        list.querySelector("[aria-current]")?.removeAttribute("aria-current");
        button.setAttribute("aria-current", "true");
        zoomTo(stream, alarm);
      });
    }
  }

  function show() {
    const stream = report.streams[byId("stream").selectedIndex];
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
  byId("stream").addEventListener("change", show);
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

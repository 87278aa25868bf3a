// Lists the episodes that page.py embeds, and draws the chosen one. The address alone says what is shown.

const report = JSON.parse(byId("data").textContent);
const FIGURES = {
  statistic: ["Statistic Sₜ", "how alike the recent readings are; blank while learning"],
  forgettingFactor: ["Forgetting factor λₜ", "falls when the past stops being a guide"],
};
// A stream that ends in silence is widened by this fraction, to show the time since its last reading.
const SILENT_MARGIN = 0.1;

const severalTopics = new Set(report.streams.map(({ topic }) => topic)).size > 1;
const nameOf = (topic, id) => (severalTopics ? `${id} (${topic})` : id);
const episodesOf = ({ topic, id }) => report.episodes.filter((one) => one.topic === topic && one.stream === id);
const small = (text) => element("small", "", text);
const summed = (steps, total = 0) => steps.map((step) => (total += step));

const channelCharts = new ChartSet(byId("channels"), (parent, name) => new ReadingsChart(parent, name));
const figureCharts = new ChartSet(byId("figures"), (parent, name) => {
  const [title, hint] = FIGURES[name];
  return Object.assign(new ZoomChart(parent, [title], { height: 140, tone: "figure" }), { hint });
});
const shown = { stream: null, episode: null, line: null, view: [0, 1] };

function lasted(ms) {
  const [unit, size] = [["day", 864e5], ["hour", 36e5], ["minute", 6e4]].find(([, own]) => ms >= 2 * own) ?? ["second", 1e3];
  return counted(Math.round(ms / size), unit);
}

/** When it began, and when and how it ended. */
function course({ kind, started_at: started, ended_at: ended, ended_by: endedBy, span }) {
  const [start, end] = [started, ended].map((time) => (time ? Date.parse(time) : null));
  const began = `From ${start === null ? `reading ${whole(span[0])}` : utc(start)}`;
  if (endedBy === "unknown") return began;
  if (!endedBy) return `${began}, still open`;
  const how = ENDINGS[endedBy] ?? (kind === "silent" ? "resumed" : "recovered");
  if (start === null || end === null) return `${began} to reading ${whole(span[1])}, ${how}`;
  return `${began} to ${utc(end)}, ${how} after ${lasted(end - start)}`;
}

function addressOf({ topic, id }, more = {}) {
  return `#${new URLSearchParams({ stream: id, ...(severalTopics && { topic }), ...more })}`;
}

function episodeLink(episode) {
  const { severity, size, kind, topic, stream, summary, id } = episode;
  const grade = kind === "silent" ? element("b", "silent", "silent") : element("b", severity, severity);
  const facts = [size && `size ${brief(size, size < 100 ? 2 : 3)}`, report.streamCount > 1 && nameOf(topic, stream)];
  const heading = element("span", "", grade, ...facts.filter(Boolean).map((fact) => ` · ${fact}`));
  const link = element("a", "", heading, element("strong", "", summary), small(course(episode)));
  link.href = addressOf({ topic, id: stream }, { episode: id });
  // On a narrow screen the charts are below the list.
  link.addEventListener("click", () => setTimeout(() => byId("detail").scrollIntoView()));
  return link;
}

function alarmItem(alarm) {
  const { name, value, limit } = alarm.test;
  const when = alarm.dated ? utc(Date.parse(alarm.detected_at)) : `reading ${whole(alarm.index)}`;
  const how = ending(alarm) ?? `${alarm.phase}, ${alarm.severity}`;
  const place = `${report.isFile ? "line" : `partition ${alarm.source.partition}, offset`} ${alarm.source.offset}`;
  const item = element("li", "", small(`${when} · ${place} · ${how}`), element("strong", "", alarm.summary));
  item.append(...alarm.channels.map(describeChange).map(small));
  if (!ending(alarm) || isRecovery(alarm)) {
    const delay = counted(alarm.index - alarm.change_index + 1, "reading");
    item.append(small(`Found in ${delay}; ${name} test at ${brief(value, 3)}, limit ${brief(limit, 3)}`));
  }
  return item;
}

/** Where the stream's readings and episodes lie along its charts. */
function lineOf(stream) {
  const indexes = summed(stream.steps);
  const line = placeReadings(indexes, stream.timesMs);
  const places = new Map(indexes.map((index, n) => [index, line.xs[n]]));
  const place = (index) => places.get(index);
  const steps = line.xs.slice(1).map((x, n) => (x - line.xs[n]) / stream.steps[n + 1]);
  const episodes = episodesOf(stream);
  const endsSilent = episodes.some((one) => one.kind === "silent" && !one.ended_by && !one.channels.length);
  const [first, last] = [line.xs[0], line.xs.at(-1)];
  const ends = first < last ? [first, last + (endsSilent ? SILENT_MARGIN * (last - first) : 0)] : [first - 1, first + 1];
  return Object.assign(line, {
    place,
    ends,
    usualStep: steps.sort((a, b) => a - b)[steps.length >> 1] ?? 1,
    marks: episodes.flatMap(({ events }) => events).map((alarm) => ({ from: place(alarm.changed), to: place(alarm.detected), alarm })),
    spans: episodes.map((episode) => ({ from: place(episode.span[0]), to: episode.ended_by ? place(episode.span[1]) : ends[1], episode })),
  });
}

function hintFor(stream, name) {
  if (stream.added.includes(name)) return name.startsWith("peers.") ? "the typical value in its group" : "from the group's context";
  return stream.group === stream.id ? "the typical value of its members" : "";
}

function showCharts({ stream, episode, line }) {
  const rank = ({ name }) => (episode?.charts.includes(name) ? episode.charts.indexOf(name) : Number.MAX_SAFE_INTEGER);
  const channels = stream.channels.toSorted((a, b) => rank(a) - rank(b));
  channelCharts.named(channels.map(({ name, role }) => titled(name, role))).forEach((chart, n) => {
    const { name, role, steps, values, expectedLow, expectedHigh } = channels[n];
    const indexes = summed(steps);
    Object.assign(chart, { name, role, indexes, hint: hintFor(stream, name) });
    const concerns = (alarm) => alarm.channels.some((change) => change.name === name);
    chart.show(line, indexes.map(line.place), [values, expectedHigh, expectedLow], concerns);
  });
  setText(byId("left-out"), stream.channelsLeftOut ? `Not drawn: ${counted(stream.channelsLeftOut, "more channel")}.` : "");
  const names = Object.keys(FIGURES);
  figureCharts.named(names).forEach((chart, n) => chart.show(line, stream.sampled.map(line.place), [stream[names[n]]]));
}

/** Show that stretch, moved and cut to lie within the stream. */
function setView(from, to) {
  const { ends, usualStep } = shown.line;
  const width = Math.min(Math.max(to - from, 4 * usualStep), ends[1] - ends[0]);
  const min = Math.min(Math.max((from + to - width) / 2, ends[0]), ends[1] - width);
  shown.view = [min, min + width];
  for (const { plot } of [...channelCharts.charts, ...figureCharts.charts]) plot.setScale("x", { min, max: min + width });
}

/** A zoom replaces the address, so that Back goes to the episode before. */
function zoom(from = shown.line.ends[0], to = shown.line.ends[1]) {
  setView(from, to);
  const [min, max] = shown.view.map((x) => Number(x.toFixed(3)));
  history.replaceState(null, "", addressOf(shown.stream, { ...(shown.episode && { episode: shown.episode.id }), from: min, to: max }));
}

/** The first view of an episode, or of a whole stream. */
function firstView({ episode, line }) {
  if (!episode) return line.ends;
  const [from, to] = episode.window.map(line.place);
  return [from, to < line.xs.at(-1) ? to : Math.min(line.ends[1], to + (to - from) / 4)];
}

function show() {
  const wanted = new URLSearchParams(location.hash.slice(1));
  const named = report.streams.find(({ topic, id }) => id === wanted.get("stream") && topic === (wanted.get("topic") ?? topic));
  const stream = named ?? report.streams[0];
  const episode = episodesOf(stream).find(({ id }) => !named || id === wanted.get("episode"));
  Object.assign(shown, { stream, episode, line: stream === shown.stream ? shown.line : lineOf(stream) });
  byId("stream").selectedIndex = report.streams.indexOf(stream);
  links.forEach((link, n) => (link.ariaCurrent = report.episodes[n] === episode ? "true" : null));
  setText(byId("name"), nameOf(stream.topic, stream.id));
  const all = `${stream.episodeCount ? counted(stream.episodeCount, "episode") : "No change found"} in ${counted(stream.count, "reading")}`;
  setText(byId("about"), episode ? episode.summary : all);
  setText(byId("course"), episode ? course(episode) : "");
  byId("alarms").hidden = !episode?.events.length;
  setText(byId("alarm-count"), counted(episode?.events.length ?? 0, "alarm"));
  byId("alarm-list").replaceChildren(...(episode?.events ?? []).map(alarmItem));
  showCharts(shown);
  const [from, to] = ["from", "to"].map((name) => parseFloat(wanted.get(name)));
  setView(...(Number.isFinite(to - from) && from < to ? [from, to] : firstView(shown)));
}

function fillList(id, title, total, wanted) {
  const own = links.filter((_, n) => wanted(report.episodes[n]));
  const cut = own.length < total ? `: the first ${whole(own.length)} of ${whole(total)}` : "";
  byId(id).append(element("h2", "", title + cut), element("ol", "", ...own.map((link) => element("li", "", link))));
  byId(id).hidden = !total;
}

const links = report.episodes.map(episodeLink);
const severities = Object.entries(report.severities);
const episodeCount = severities.reduce((sum, [, count]) => sum + count, 0);
const grades = episodeCount ? ` (${severities.map(([severity, count]) => `${whole(count)} ${severity}`).join(", ")})` : "";
byId("totals").textContent =
  `${counted(episodeCount, "episode")}${grades}${report.silenceCount ? ` and ${counted(report.silenceCount, "silence")}` : ""} ` +
  `in ${counted(report.readings, "reading")} of ${counted(report.streamCount, "stream")}.` +
  (report.streamCount > report.streams.length ? ` The worst ${whole(report.streams.length)} streams are drawn.` : "");
for (const note of report.notes) byId("notes").append(element("li", "", note));
fillList("episodes", "Episodes, worst first", episodeCount, ({ kind }) => kind !== "silent");
fillList("silences", "Silences, longest first", report.silenceCount, ({ kind }) => kind === "silent");
byId("list").hidden = !links.length;
for (const { topic, id, episodeCount: count } of report.streams) byId("stream").append(new Option(`${nameOf(topic, id)} (${counted(count, "episode")})`));
byId("chooser").hidden = report.streams.length < 2;
byId("stream").addEventListener("change", ({ target }) => (location.hash = addressOf(report.streams[target.selectedIndex])));
// The list may be long, so the keyboard needs a way past it.
byId("skip").addEventListener("click", () => byId("detail").focus());

// Each button moves the two ends of the view, by these fractions of its width.
const MOVES = { earlier: [-0.5, -0.5], later: [0.5, 0.5], closer: [0.25, -0.25], wider: [-0.5, 0.5] };
for (const [id, fractions] of Object.entries(MOVES)) {
  byId(id).addEventListener("click", () => zoom(...shown.view.map((x, end) => x + fractions[end] * (shown.view[1] - shown.view[0]))));
}
byId("whole").addEventListener("click", () => zoom());
ZoomChart.onZoom = zoom;
addEventListener("hashchange", show);
byId("detail").hidden = !report.streams.length;
if (report.streams.length) show();

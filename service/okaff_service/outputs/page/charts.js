// The live page's plots of what /history gives.

// The band of expected values reaches so many spreads to either side of the level.
const SPREADS_EXPECTED = 3;

// A reading that stands for more than so many is marked with a dot, since the line to it shows no readings.
const THINNED_OUT = 3;
// A member's peers are scaled by its own readings before the fault, if so many are drawn.
const FEWEST_TO_SCALE = 8;

/** Where each reading and alarm lies. `now` is the stream's state, if the readings are its latest. */
function timeline({ indexes, times_ms: times }, alarms, now = null) {
  const line = placeReadings(indexes, times);
  // A stream that was forgotten counts from zero again, so the time must agree too.
  const isDrawn = ({ index, detected_at: at, dated }) => {
    const time = times[indexes.indexOf(index)];
    return !now || (time === null ? !dated : Math.abs(time - Date.parse(at)) < 2);
  };
  const marks = alarms.filter(isDrawn).map((alarm) => ({ from: line.at(alarm.change_index), to: line.at(alarm.index), alarm }));
  const change = now?.episodes.find((episode) => !isSilence(episode));
  // After a dismissal, or under a bound, the listed episode is not the detector's, so its own alarm comes first.
  const opening = change && (alarms.find(({ id }) => id === change.id) ?? now.episode);
  const away = opening && { from: line.at(opening.index), channels: change.channels };
  return { ...line, indexes, marks, away, silent: now !== null && statusOf(now).startsWith("silent") };
}

const channelCharts = (id) =>
  new ChartSet(byId(id), (parent, name, count) => new ChannelChart(parent, name, count === 1 ? 220 : 140));

/** A plot for each of the first channels. A channel's peers are drawn in its plot, and get none of their own. */
function drawChannels(charts, line, channels, most = Infinity) {
  const peersOf = ({ name }) => channels.find((other) => other.name === `peers.${name}`);
  const drawn = channels.filter((channel) => !channels.some((own) => peersOf(own) === channel)).slice(0, most);
  charts.named(drawn.map(({ name }) => name)).forEach((chart, n) => chart.showChannel(line, drawn[n], peersOf(drawn[n])));
}

/**
 * The peers' values, brought to the member's size, and words that say how. The member's size is that of its readings
 * before any fault, or else of what is expected of it.
 */
function scaledPeers({ xs, marks, away }, { values, expected, watched_as: role }, peers) {
  const faultFrom = Math.min(away?.from ?? Infinity, ...marks.map(({ from }) => from));
  const shared = (own) => [...xs.keys()].filter((n) => own[n] !== null && peers[n] !== null);
  const before = shared(values).filter((n) => xs[n] < faultFrom);
  const [own, places] = before.length >= FEWEST_TO_SCALE ? [values, before] : [expected, shared(expected)];
  if (!places.length) return [peers, "peers"];
  const [mine, theirs] = [own, peers].map((series) => sum(places.map((n) => series[n])) / places.length);
  const each = (change) => peers.map((value) => (value === null ? null : change(value)));
  // A ratio means nothing for a channel that crosses zero, so that is shifted instead.
  if (role !== "angle" && mine > 0 && theirs > 0 && places.every((n) => peers[n] > -theirs / 10)) {
    return [each((value) => (value * mine) / theirs), `peers × ${brief(mine / theirs, 3)}`];
  }
  return [each((value) => value + mine - theirs), `peers ${mine < theirs ? "−" : "+"} ${brief(Math.abs(mine - theirs), 3)}`];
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

/** A channel's readings, over the band in which they were expected, and over its peers' if it has any. */
class ChannelChart extends Chart {
  constructor(parent, name, height) {
    const level = { stroke: () => colour("faint"), width: 1, dash: [3, 4], points: { show: false } };
    const peers = { stroke: () => colour("peers"), width: 1.3, points: { show: false } };
    const bands = [{ series: [3, 4], fill: () => colour("expected") }];
    super(parent, [name], { height, more: [level, unseen(), unseen(), peers], bands });
    this.name = name;
    this.legend = element("span", "peers");
    this.title.after(this.legend);
  }

  options(tone, more) {
    const options = super.options(tone, more);
    options.series[1].points.filter = (plot, series, sparse) => {
      const { indexes = [] } = this.line;
      const thinned = [...indexes.keys()].filter((n) => indexes[n + 1] - indexes[n] > THINNED_OUT);
      return sparse ? null : [...lonePoints(plot, series, sparse), ...thinned];
    };
    return options;
  }

  showChannel(line, { name, watched_as: role, values, expected, spread }, peers = null) {
    this.role = role;
    setText(this.title, titled(name, role));
    let theirs = peers?.values;
    if (role === "angle") {
      expected = unwrapAngles(expected);
      values = unwrapAngles(values, expected);
      theirs &&= unwrapAngles(theirs, values);
    }
    const [scaled, words] = theirs ? scaledPeers(line, { values, expected, watched_as: role }, theirs) : [values.map(() => null)];
    say(this.legend, words);
    const edge = (side) => expected.map((level, n) => (level === null ? null : level + side * SPREADS_EXPECTED * spread[n]));
    this.show(line, line.xs, [values, expected, edge(1), edge(-1), scaled], (alarm) => alarm.channels.find((c) => c.name === name));
  }

  describe([value, level, high]) {
    if (level == null) return this.format(value);
    const digits = Math.max(digitsToTell(level, high - level) - 1, 3);
    return `${this.format(value, digits)}, expected ${this.format(level, digits)}`;
  }
}

/** What the calendar expects over a day. It has no readings. */
class NormalDayChart extends ChannelChart {
  showDay({ times_ms: times, channels: [channel] }) {
    this.showChannel({ ...placeReadings([...times.keys()], times), marks: [] }, channel);
    setText(this.title, `${titled(channel.name, channel.watched_as)}: a normal day, as expected and not as read`);
  }

  describe([, level]) {
    return this.format(level, 3);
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

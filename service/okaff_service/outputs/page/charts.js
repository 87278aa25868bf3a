// The live page's plots of what /history gives.

// The band of expected values reaches so many spreads to either side of the level.
const SPREADS_EXPECTED = 3;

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

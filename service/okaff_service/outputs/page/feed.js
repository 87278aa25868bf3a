// The list of alarms, each with its explanation.

const feed = {
  LENGTH: 50,
  list: new LiveList(byId("feed"), {
    key: (alarm) => alarm.id,
    make() {
      const row = entry();
      row.classList.toggle("fresh", feed.shown);
      return row;
    },
    fill: fillAlarm,
    holds: true,
  }),

  clear() {
    this.shown = false;
    this.list.clear();
    say(byId("no-alarms"), null);
  },

  show(alarms, whenEmpty) {
    this.list.show(alarms);
    const waiting = alarms.filter(({ id }) => !this.list.rows.has(id)).length;
    setText(byId("feed-note"), waiting ? `${whole(waiting)} more when you leave the list.` : "Latest first.");
    this.shown = true;
    say(byId("no-alarms"), alarms.length ? null : whenEmpty);
  },
};

const withRaising = ({ alarms, raised_at: times }) => alarms.map((alarm, n) => ({ ...alarm, raised_at: times[n] }));

function fillAlarm(row, alarm) {
  const { stream, source, phase, test } = alarm;
  const [first, ...others] = alarm.channels;
  // The time of raising is preferred, since the list is in that order and a sensor's clock may be wrong.
  const time = alarm.raised_at ?? (alarm.dated ? alarm.detected_at : null);
  // The summary gives only the time of day, so the date is added for a reading that came late.
  const ownDay = alarm.dated && Math.abs(Date.parse(alarm.detected_at) - Date.parse(time)) > 3_600_000;
  const ended = ending(alarm);
  fillEntry(row, {
    name: stream,
    when: ago(time),
    time,
    sentence: alarm.summary,
    label: ended ?? alarm.severity,
    facts: [
      topics.told(source.topic),
      signed(alarm),
      ownDay && `dated ${alarm.detected_at.slice(0, 10)}`,
      !ended && (phase === "worsened" ? phase : spaced(first.kind)),
      phase === "opened" && `caught in ${counted(alarm.index - alarm.change_index + 1, "reading")}`,
      others.length && `also ${someOf(others.map(({ name }) => name))}`,
    ],
  });
  const link = row.firstChild;
  link.title = `The test ${test.name} reached ${brief(test.value)}; its limit was ${brief(test.limit)}.`;
  link.href = streamLink(stream, source.topic, alarm.id);
  link.ariaCurrent = alarm.id === here().alarm ? "true" : null;
}

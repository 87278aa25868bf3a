// An alarm's picture: the readings around it, beside what was expected of them.

const DAY_MS = 86_400_000;

/** The picture, or the reason why there is none. */
const askForPicture = (stream, topic, alarm) => ask("evidence", { stream, topic, alarm }).catch(reasonFor(404, 503));

class PictureCard {
  constructor(id) {
    this.card = byId(id);
    [this.title, this.summary, this.note] = ["title", "summary", "note"].map((part) => byId(`${id}-${part}`));
    this.charts = channelCharts(`${id}-charts`);
    this.day = new ChartSet(byId(`${id}-day`), (parent, name) => new NormalDayChart(parent, name, 110));
  }

  /** `alarm` is what else is known of it, in case there is no picture. */
  show(title, picture, alarm = picture?.alarm) {
    this.card.hidden = !picture;
    if (!picture) return;
    const { readings, normal_day: day } = picture;
    setText(this.title, title);
    setText(this.summary, alarm?.summary ?? "");
    const line = readings && timeline(readings, [alarm]);
    drawChannels(this.charts, line, readings?.channels ?? []);
    const lacksCycle = day && Date.parse(alarm.changed_at) - readings.times_ms[0] < DAY_MS;
    for (const chart of this.day.named(lacksCycle ? [day.channels[0].name] : [])) chart.showDay(day);
    const notes = alarm?.channels.slice(0, 4).map((change) => `${describeChange(change)}.`) ?? [];
    if (readings) {
      const span = readings.indexes.at(-1) - readings.indexes[0] + 1;
      if (span > readings.indexes.length) notes.push(`${readings.indexes.length} of ${counted(span, "reading")} are drawn.`);
      notes.push("Blue is what was read, and grey what was expected.");
    } else notes.push(`There is no plot: ${picture.reason}.`);
    setText(this.note, notes.join(" "));
  }
}

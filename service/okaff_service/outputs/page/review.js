// What happened lately: episodes worst first, silences, and the streams that alarmed most.

const minute = (time) => utc(Date.parse(time)).slice(0, -3);

function fillReviewed(row, episode) {
  const { stream, topic, id, started_at: started, opened_at: opened, ended_at: ended, ended_by: endedBy } = episode;
  const start = started ?? opened;
  const how = { recovery: "recovered", unknown: "ended" }[endedBy] ?? ENDINGS[endedBy];
  const length = start && ended && duration((Date.parse(ended) - Date.parse(start)) / 1000);
  fillEntry(row, {
    name: stream,
    when: endedBy ? length || "" : lasting(start),
    time: start,
    sentence: episode.summary,
    label: episode.severity,
    facts: [
      topics.told(topic),
      start ? `began ${minute(start)}` : "start unknown",
      endedBy ? `${how}${ended ? ` ${minute(ended)}` : ""}` : "still open",
    ],
  });
  row.firstChild.href = streamLink(stream, topic, isSilence(episode) ? null : id);
}

function fillNoisy(row, { stream, topic, episodes, alarms }) {
  const facts = [topics.told(topic), counted(alarms, "alarm")];
  fillEntry(row, { name: stream, when: "", sentence: "", label: counted(episodes, "episode"), facts });
  row.firstChild.href = streamLink(stream, topic);
}

const review = {
  ROWS: 50,
  // The noisiest are a short list, of streams that had more than one episode.
  NOISY_ROWS: 10,
  lists: Object.entries({ episodes: fillReviewed, silences: fillReviewed, noisiest: fillNoisy }).map(([name, fill]) => {
    const key = ({ topic, stream, id, kind }) => JSON.stringify([topic, stream, id ?? kind]);
    const card = byId(`review-${name}`);
    return { name, card, list: new LiveList(card.querySelector("ol"), { key, make: () => entry(), fill, holds: true }) };
  }),

  load({ topic, hours }) {
    return ask("review", { topic, since: new Date(clock.now() - hours * 3_600_000).toISOString(), limit: this.ROWS });
  },

  show(page, selection, sure) {
    for (const { name, card, list } of this.lists) {
      const isNoisy = name === "noisiest";
      const items = isNoisy ? page.noisiest.filter((one) => one.episodes > 1).slice(0, this.NOISY_ROWS) : page[name];
      list.show(items, linkTo(selection));
      const total = page.totals[name];
      const count = total > items.length ? `the first ${items.length} of ${whole(total)}` : atLeast(total, sure);
      setText(card.querySelector("small"), isNoisy ? "" : count);
      say(card.querySelector(".empty"), !list.rows.size && (sure ? "None." : "Not known just now."));
    }
    const lost = `Some alarms up to ${page.complete || minute(page.complete_since)} are no longer kept here.`;
    say(byId("review-lost"), !page.complete && `${lost} For all of them, run: okaff alarms --summary`);
  },
};

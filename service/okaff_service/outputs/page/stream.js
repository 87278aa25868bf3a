// One stream's view: what is wrong with it, its readings beside what was expected, its detector.

const FIGURES = { statistic: "Statistic S", forgetting_factor: "Forgetting factor λ" };
const channelCharts = (id) =>
  new ChartSet(byId(id), (parent, name, count) => new ChannelChart(parent, name, count === 1 ? 220 : 140));

const oneStream = {
  section: byId("stream"),
  channels: channelCharts("channels"),
  leadUp: channelCharts("lead-up-charts"),
  tests: new ChartSet(byId("tests"), (parent, name, count) => new TestChart(parent, name, count > 1)),
  figures: new ChartSet(byId("figures"), (parent, name) => {
    return new Chart(parent, [FIGURES[name], element("sub", "", "t")], { height: 130, tone: "figure" });
  }),
  episodes: new LiveList(byId("stream-episodes"), {
    key: episodeKey,
    make: () => entry("div"),
    fill: (row, episode) => fillEpisode(row, episode, isSilence(episode) ? "Silent" : "Away from normal"),
  }),

  open({ stream, topic }) {
    document.body.dataset.view = "stream";
    // The topic of the first answer is kept, or an id that is on two topics could switch between them.
    this.topic = topic;
    this.opening = null;
    setText(byId("stream-id"), stream);
    byId("back").href = fleet.address ?? "#";
    for (const id of ["stream-facts", "state", "lead-up", "readings", "detector"]) byId(id).hidden = true;
    say(byId("no-stream"), "Loading…");
    commands.forget();
  },

  async load({ stream, alarm }) {
    const { topic } = this;
    const [history, recent, { actions }] = await Promise.all([
      ask("history", { stream, topic, alarm: alarm ?? this.opening }).catch(reasonFor(404, 503)),
      ask("alarms", { stream, topic, limit: feed.LENGTH }),
      ask("commands"),
    ]);
    // A stream that has been silent for long is forgotten, but its episode stays open.
    const { episodes } = history.readings ? history : await ask("episodes", { stream, topic });
    return {
      doubt: doubtIn(recent),
      show: (sure) => {
        topics.names = recent.topics;
        this.topic = history.topic ?? episodes[0]?.topic ?? topic;
        const alarms = withRaising(recent).filter(({ source }) => source.topic === (this.topic ?? source.topic));
        say(byId("no-stream"), !episodes.length && history.reason && `Nothing to show: ${history.reason}.`);
        for (const id of ["stream-facts", "readings", "detector"]) byId(id).hidden = !history.readings;
        byId("state").hidden = !history.readings && !episodes.length && byId("outcome").hidden;
        this.showEpisodes(episodes.filter((episode) => episode.topic === this.topic), history.status, sure);
        commands.offer(history.readings || episodes.length ? actions : null, { stream, topic: this.topic }, episodes);
        feed.show(alarms, sure ? "This stream has no recent alarms." : "Not known just now.");
        this.showLeadUp(history, alarms, alarm);
        if (!history.readings) return;
        this.showFacts(history);
        this.showPlots(history, timeline(history.readings, alarms, history));
      },
    };
  },

  doubt() {
    for (const empty of [byId("no-episode"), byId("no-alarms")]) if (!empty.hidden) say(empty, "Not known just now.");
    byId("state").dataset.tone = "unknown";
  },

  showFacts({ status, warmup, score, count, last_seen_at: seen, topic, partition, episodes }) {
    const facts = [
      status === "warming" && `learning: ${warmup.seen} of ${counted(warmup.needed, "reading")}`,
      status === "monitoring" && !episodes.length && `${percent(score)} of the way to an alarm`,
      counted(count, "reading"),
      seen ? `last heard ${ago(seen)}` : ago(seen),
      topics.told(topic) ? `topic ${topic}, partition ${partition}` : `partition ${partition}`,
    ];
    byId("stream-facts").replaceChildren(
      element("span", `status ${status}`, status),
      ...facts.filter(Boolean).map((fact) => element("span", "", fact)),
    );
  },

  showEpisodes(episodes, status, sure) {
    this.episodes.show(episodes);
    const judged = sure && status === "monitoring";
    byId("state").dataset.tone = episodes[0]?.severity ?? (judged ? "recovered" : "unknown");
    const calm = status === "warming" ? "It is still learning what is normal." : "No episode is open.";
    say(byId("no-episode"), !episodes.length && (sure ? calm : "Not known just now."));
  },

  /**
   * Show the readings around the chosen alarm, or around the open episode's start once that has scrolled out.
   */
  showLeadUp(history, alarms, chosen) {
    const { lead_up: kept, episode, readings } = history;
    const opening = episode && episode.index < readings.first_index + 20 ? episode.id : null;
    if (!chosen && opening !== this.opening) setTimeout(refresh);
    this.opening = opening;
    const alarm = kept?.alarm ?? alarms.find(({ id }) => id === chosen);
    const card = byId("lead-up");
    card.hidden = !(chosen || (kept && opening));
    card.classList.toggle("unasked", !chosen);
    if (card.hidden) return;

    const when = alarm?.dated ? ` of ${utc(Date.parse(alarm.detected_at))}` : "";
    const title = alarm?.phase !== "recovered" ? "The alarm" : isRecovery(alarm) ? "The recovery" : "The end";
    setText(byId("lead-up-title"), chosen ? title + when : "How it began");
    setText(byId("lead-up-summary"), alarm?.summary ?? "This alarm is no longer kept.");
    const drawn = kept?.readings.channels ?? [];
    const line = kept && timeline(kept.readings, [alarm]);
    this.leadUp.named(drawn.map(({ name }) => name)).forEach((chart, n) => chart.showChannel(line, drawn[n], history));
    const notes = alarm?.channels.slice(0, 4).map((change) => `${describeChange(change)}.`) ?? [];
    if (alarm && !kept) notes.push("This worker has not kept the readings from then.");
    setText(byId("lead-up-note"), notes.join(" "));
  },

  showPlots(history, line) {
    const { readings, samples, channels, episodes } = history;
    const notes = [`The latest ${counted(line.xs.length, "reading")}, by ${line.byTime ? "time in UTC" : "number"}.`];
    if (line.marks.length) notes.push("A band runs from where a change began to its alarm.");
    if (readings.channels.some(({ expected }) => expected.some((level) => level !== null))) {
      notes.push("Grey is what is expected.");
    }
    if (readings.channels.length < channels.length) {
      notes.push(`${readings.channels.length} of ${whole(channels.length)} channels are drawn.`);
    }
    setText(byId("readings-note"), notes.join(" "));

    const names = (series) => series.map(({ name }) => name);
    const troubled = new Set(episodes.flatMap((episode) => episode.channels));
    const drawn = readings.channels.toSorted((a, b) => troubled.has(b.name) - troubled.has(a.name));
    this.channels.named(names(drawn)).forEach((chart, n) => chart.showChannel(line, drawn[n], history));
    if (!byId("detector").open) return;
    const xs = samples.indexes.map(line.at);
    this.tests.named(names(samples.tests)).forEach((chart, n) => {
      const { name, values, lower, upper } = samples.tests[n];
      chart.show(line, xs, [values, lower, upper], (alarm) => alarm.test.name === name);
    });
    const figures = Object.keys(FIGURES);
    this.figures.named(figures).forEach((chart, n) => chart.show(line, xs, [samples[figures[n]]]));
  },
};

byId("detector").addEventListener("toggle", () => refresh());

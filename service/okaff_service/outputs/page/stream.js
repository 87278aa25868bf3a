// One stream's view: what is wrong with it, its readings beside what was expected, its detector.

const FIGURES = { statistic: "Statistic S", forgetting_factor: "Forgetting factor λ" };

const oneStream = {
  section: byId("stream"),
  channels: channelCharts("channels"),
  leadUp: new PictureCard("lead-up"),
  worsening: new PictureCard("worsening"),
  tests: new ChartSet(byId("tests"), (parent, name, count) => new TestChart(parent, name, count > 1)),
  figures: new ChartSet(byId("figures"), (parent, name) => {
    return new Chart(parent, [FIGURES[name], element("sub", "", "t")], { height: 130, tone: "figure" });
  }),
  episodes: new LiveList(byId("stream-episodes"), {
    key: episodeKey,
    make: () => entry("div"),
    fill(row, episode) {
      fillEpisode(row, episode, isSilence(episode) ? "Silent" : "Away from normal");
      commands.addButtons(row, episode);
    },
  }),
  decisions: new LiveList(byId("decision-list"), {
    key: (decision) => JSON.stringify([decision.time, decision.label, decision.sentence]),
    make: () => entry("div"),
    fill: fillEntry,
  }),

  open({ stream, topic, detector }) {
    document.body.dataset.view = "stream";
    // The topic of the first answer is kept, or an id that is on two topics could switch between them.
    this.topic = topic;
    byId("detector").open = detector === "open";
    setText(byId("stream-id"), stream);
    byId("back").href = fleet.address ?? "#";
    for (const id of ["stream-facts", "group", "state", "worsening", "lead-up", "decisions", "readings", "detector"]) byId(id).hidden = true;
    say(byId("no-stream"), "Loading…");
    commands.forget();
  },

  async load({ stream, alarm }) {
    const { topic } = this;
    const [history, recent, { actions }] = await Promise.all([
      ask("history", { stream, topic }).catch(reasonFor(404, 503)),
      ask("alarms", { stream, topic, limit: feed.LENGTH }),
      ask("commands"),
    ]);
    // A stream that has been silent for long is forgotten, but its episode stays open.
    const { episodes } = history.readings ? history : await ask("episodes", { stream, topic });
    // An alert's link names no alarm, and its episode may have ended by the time that someone follows it.
    const change = episodes.find((episode) => !isSilence(episode));
    const [first, latest] = [alarm ?? change?.id ?? history.last_alarm?.episode, change?.latest];
    const wanted = [first, !alarm && change && latest !== first && latest];
    const pictures = await Promise.all(wanted.map((id) => id && askForPicture(stream, history.topic ?? topic, id)));
    return {
      doubt: doubtIn(recent),
      isBlank: recent.missing.length > 0 && !history.readings && !episodes.length,
      show: (sure) => {
        topics.names = recent.topics;
        this.topic = history.topic ?? episodes[0]?.topic ?? topic;
        const alarms = withRaising(recent).filter(({ source }) => source.topic === (this.topic ?? source.topic));
        say(byId("no-stream"), !episodes.length && history.reason && `Nothing to show: ${history.reason}.`);
        for (const id of ["stream-facts", "readings", "detector"]) byId(id).hidden = !history.readings;
        byId("state").hidden = !history.readings && !episodes.length && byId("outcome").hidden;
        commands.offer(history.readings || episodes.length ? actions : null, { stream, topic: this.topic }, episodes);
        this.showEpisodes(episodes.filter((episode) => episode.topic === this.topic), statusOf(history), sure);
        this.showDecisions(history);
        feed.show(alarms, sure ? "This stream has no recent alarms." : "Not known just now.");
        this.showPictures(pictures, alarms.find(({ id }) => id === alarm), alarm, change);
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

  showFacts(history) {
    const { warmup, score, count, last_seen_at: seen, topic, partition, episodes, id, group } = history;
    const status = statusOf(history);
    const facts = [
      status === "warming" && `learning: ${warmup.seen} of ${counted(warmup.needed, "reading")}`,
      status === "monitoring" && !episodes.length && `${percent(score)} of the way to an alarm`,
      counted(count, "reading"),
      seen ? `last heard ${ago(seen)}` : ago(seen),
      topics.told(topic) ? `topic ${topic}, partition ${partition}` : `partition ${partition}`,
    ];
    byId("stream-facts").replaceChildren(
      element("span", `status ${status.split(",")[0]}`, status),
      ...facts.filter(Boolean).map((fact) => element("span", "", fact)),
    );
    const link = byId("group");
    say(link, group && (group === id ? "It is the typical value of a group. See the members" : `Its group: ${group}`));
    if (group) link.href = group === id ? linkTo({ view: "streams", search: group.replaceAll("*", " ").trim(), topic: topics.told(topic) }) : streamLink(group, topic);
  },

  showEpisodes(episodes, status, sure) {
    this.episodes.show(episodes);
    const judged = sure && status === "monitoring";
    byId("state").dataset.tone = episodes[0]?.severity ?? (judged ? "recovered" : "unknown");
    const calm = status === "warming" ? "It is still learning what is normal." : "No episode is open.";
    say(byId("no-episode"), !episodes.length && (sure ? calm : "Not known just now."));
  },

  /** What stays dismissed, and then who did what. */
  showDecisions({ dismissed = [], commands: past = [] }) {
    const dated = ({ at }) => ({ time: at, when: at ? `${utc(Date.parse(at))} UTC` : "time unknown" });
    const standing = dismissed.map((one) => ({
      ...dated(one),
      name: "Stays dismissed",
      sentence: `${one.channel} ${CHANGES[one.kind]} by ${brief(one.change, 3)}. It alarms again beyond ${brief(one.limit, 3)}.`,
      label: "in force",
      facts: [signed(one)],
    }));
    const given = past.map((one) => ({
      ...dated(one),
      name: ACTIONS[one.action].verb,
      sentence: one.ended.map(({ summary }) => summary).join("; "),
      label: ACTIONS[one.action].done,
      facts: [signed(one) || "with no name or reason"],
    }));
    this.decisions.show([...standing, ...given]);
    byId("decisions").hidden = !this.decisions.rows.size;
  },

  /** Show the chosen alarm. If there is none, show how the open episode began and got worse, or how the last began. */
  showPictures([first, latest], listed, chosen, change) {
    const alarm = first?.alarm ?? listed;
    const when = alarm?.dated ? ` of ${utc(Date.parse(alarm.detected_at))}` : "";
    const what = alarm?.phase !== "recovered" ? "The alarm" : isRecovery(alarm) ? "The recovery" : "The end";
    const isEarlier = chosen && alarm && alarm.id !== chosen;
    const title = isEarlier ? "How its episode began" : chosen ? what + when : change ? "How it began" : "How its last episode began";
    this.leadUp.show(title, chosen || change || first?.readings ? first : null, alarm);
    this.worsening.show("How it got worse", latest?.readings && latest);
    byId("lead-up").classList.toggle("past", !chosen && !change);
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
    const troubled = episodes.flatMap((episode) => episode.channels);
    // The faulty channels go first, worst first, and those that the group adds go last.
    const rank = ({ name }) => (troubled.includes(name) ? troubled.indexOf(name) : channels.length + !history.own_channels.includes(name));
    drawChannels(this.channels, line, readings.channels.toSorted((a, b) => rank(a) - rank(b)));
    if (!byId("detector").open) return;
    const xs = samples.indexes.map((index) => line.at(index));
    this.tests.named(names(samples.tests)).forEach((chart, n) => {
      const { name, values, lower, upper } = samples.tests[n];
      chart.show(line, xs, [values, lower, upper], (alarm) => alarm.test.name === name);
    });
    const figures = Object.keys(FIGURES);
    this.figures.named(figures).forEach((chart, n) => chart.show(line, xs, [samples[figures[n]]]));
  },
};

byId("detector").addEventListener("toggle", ({ target }) => {
  const detector = target.open ? "open" : null;
  if (session.view !== oneStream || detector === here().detector) return;
  history.replaceState(null, "", linkTo({ ...here(), detector }));
  refresh();
});

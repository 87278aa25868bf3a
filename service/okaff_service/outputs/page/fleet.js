// The fleet view. The worker searches, sorts and pages, so the browser holds one page of rows.

// A search waits so long for the next letter before it asks the worker.
const TYPING_MS = 150;
const listAt = ({ view }) => (view === "streams" ? streamTable : openEpisodes);

const fleet = {
  section: byId("fleet"),
  featured: new ChartSet(byId("featured-chart"), (parent, name) => new ChannelChart(parent, name, 190)),

  /** Set the controls from the address at once. The rows are dimmed until the worker's answer comes. */
  open(selection) {
    this.address = linkTo(selection);
    document.body.dataset.view = selection.view;
    if (byId("search").value !== selection.search) byId("search").value = selection.search;
    byId("sort").value = selection.sort;
    this.showTopics(selection);
    const streams = selection.view === "streams";
    byId("open").hidden = streams;
    byId("streams").hidden = byId("sort").hidden = !streams;
    if (streams) byId("featured").hidden = true;
    for (const tab of byId("tabs").children) {
      tab.href = linkTo({ view: tab.dataset.view, search: selection.search, topic: selection.topic });
      tab.ariaCurrent = tab.dataset.view === selection.view ? "page" : null;
    }
    for (const chip of this.section.querySelectorAll(".chips button")) {
      const [[name, value]] = Object.entries(chip.dataset);
      chip.ariaPressed = value === (selection[name] ?? "");
    }
    byId("listing").ariaBusy = true;
  },

  /** Fetch the data, and return a function that shows it. The caller drops that if the user has moved on. */
  async load(selection) {
    const list = listAt(selection);
    const [page, other, recent] = await Promise.all([
      list.load(selection),
      ask(list === streamTable ? "episodes" : "streams", { limit: 1 }),
      ask("alarms", { topic: selection.topic, limit: feed.LENGTH }),
    ]);
    const [open, { statuses }] = list === streamTable ? [other, page] : [page, other];
    const featured = selection.view === "open" && (await this.loadFeatured(selection, open, recent.alarms));
    return {
      doubt: doubtIn(page, other, recent),
      show: (sure) => {
        topics.names = page.topics;
        this.showTopics(selection);
        this.verdict = verdictOn(open, statuses, sure);
        showVerdict(this.verdict);
        const [openCount, streamCount] = byId("tabs").querySelectorAll("b");
        setText(openCount, atLeast(sum(open.kinds), sure));
        setText(streamCount, atLeast(sum(statuses), sure));
        this.showPaging(list, page, list.show(page, selection, sure), selection, sure);
        this.showFeatured(featured, recent.alarms);
        feed.show(withRaising(recent), sure ? "No alarms yet." : "Not known just now.");
      },
    };
  },

  /** The worker does not answer. Its last answer stays on the page, marked as out of date. */
  doubt(heard) {
    showVerdict(["unknown", "Unknown", this.verdict ? `At ${heard}: ${this.verdict[1]}.` : ""]);
    for (const empty of [byId("no-rows"), byId("no-alarms")]) if (!empty.hidden) say(empty, "Not known just now.");
  },

  showTopics({ topic }) {
    const names = [...new Set([...topics.names, topic ?? ""])].filter(Boolean);
    const chooser = byId("topic");
    if (names.join() !== chooser.dataset.names) {
      chooser.dataset.names = names.join();
      chooser.replaceChildren(new Option("All topics", ""), ...names.map((name) => new Option(name, name)));
    }
    if (chooser.value !== (topic ?? "")) chooser.value = topic ?? "";
    chooser.hidden = names.length < 2 && !topic;
  },

  showPaging(list, page, shown, selection, sure) {
    const { total, offset } = page;
    if (offset && !shown && sure) return choose({}, "replace");
    byId("listing").ariaBusy = false;
    const empty = !list.list.rows.size;
    say(byId("no-rows"), empty && (sure ? list.whenEmpty(selection, page) : "Not known just now."));
    byId("elsewhere").hidden = !(empty && selection.search && list === openEpisodes);
    byId("elsewhere").firstChild.href = linkTo({ view: "streams", search: selection.search, topic: selection.topic });
    byId("pager").hidden = !shown || (total <= list.ROWS && list === openEpisodes);
    const range = `${whole(offset + 1)}–${whole(offset + shown)} of ${atLeast(total, sure)}`;
    setText(byId("range"), list.list.held ? `${range}; order held while you are in the list` : range);
    byId("previous").disabled = offset === 0;
    byId("next").disabled = offset + list.ROWS >= total || offset + list.ROWS > MAX_OFFSET;
  },

  /** Fetch the featured plot: the worst change in the list, or else the readings around the latest alarm. */
  async loadFeatured({ search, only }, { episodes }, [latest]) {
    const worst = episodes.find((episode) => !isSilence(episode));
    if (!worst && (!latest || search || only)) return null;
    const { stream, summary } = worst ?? latest;
    const asked = worst ? { topic: worst.topic } : { topic: latest.source.topic, alarm: latest.id };
    const history = await ask("history", { stream, ...asked }).catch(reasonFor(404, 503));
    const readings = worst ? history.readings : history.lead_up?.readings;
    const name = worst ? worst.channels[0] : latest.channels[0].name;
    const channel = readings?.channels.find((one) => one.name === name);
    return channel && { ...asked, stream, summary, readings, channel, history };
  },

  showFeatured(featured, alarms) {
    byId("featured").hidden = !featured;
    if (!featured) return;
    const { stream, topic, alarm, summary, readings, channel, history } = featured;
    setText(byId("featured-title"), alarm ? "Latest alarm" : "Worst change");
    setText(byId("featured-link"), stream);
    byId("featured-link").href = streamLink(stream, topic, alarm);
    say(byId("featured-summary"), alarm && summary);
    const own = alarms.filter((one) => one.stream === stream && one.source.topic === topic);
    const line = alarm ? timeline(readings, [history.lead_up.alarm]) : timeline(readings, own, history);
    this.featured.named([channel.name])[0].showChannel(line, channel, history);
  },
};

/** Put these choices into the address. Unless they include an offset, the list returns to its first page. */
function choose(choices, how = "push", waitMs = 0) {
  history[`${how}State`](null, "", linkTo({ ...here(), offset: 0, ...choices }));
  navigate(waitMs);
}

byId("search").addEventListener("input", ({ target }) => {
  // A search adds one entry to the browser's history, however many letters are typed.
  choose({ search: target.value }, here().search && target.value ? "replace" : "push", TYPING_MS);
});
for (const name of ["sort", "topic"]) {
  byId(name).addEventListener("change", ({ target }) => choose({ [name]: target.value || null }));
}
for (const chip of fleet.section.querySelectorAll(".chips button")) {
  const [[name, value]] = Object.entries(chip.dataset);
  chip.addEventListener("click", () => choose({ [name]: value || null }));
}
for (const [id, direction] of [["previous", -1], ["next", 1]]) {
  byId(id).addEventListener("click", () => {
    choose({ offset: Math.max(here().offset + direction * listAt(here()).ROWS, 0) });
    if (byId("listing").getBoundingClientRect().top < 0) byId("tabs").scrollIntoView();
  });
}
fleet.section.addEventListener("keydown", (event) => {
  const step = { ArrowDown: 1, ArrowUp: -1 }[event.key];
  const stops = [byId("search"), ...byId("listing").querySelectorAll("a")].filter((stop) => stop.offsetParent);
  if (!step || !stops.includes(event.target)) return;
  event.preventDefault();
  stops[stops.indexOf(event.target) + step]?.focus();
});

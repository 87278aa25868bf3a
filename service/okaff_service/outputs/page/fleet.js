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
    for (const name of ["sort", "hours"]) byId(name).value = selection[name];
    this.showTopics(selection);
    const [streams, reviewing] = [selection.view === "streams", selection.view === "review"];
    byId("open").hidden = streams || reviewing;
    byId("review").hidden = byId("hours").hidden = !reviewing;
    byId("search").hidden = reviewing;
    if (reviewing) for (const id of ["no-rows", "elsewhere", "pager"]) byId(id).hidden = true;
    byId("streams").hidden = byId("sort").hidden = !streams;
    if (streams || reviewing) byId("featured").hidden = true;
    for (const tab of byId("tabs").children) {
      const { view } = tab.dataset;
      tab.href = linkTo({ view, search: view === "review" ? "" : selection.search, topic: selection.topic });
      tab.ariaCurrent = view === selection.view ? "page" : null;
    }
    for (const chip of this.section.querySelectorAll(".chips button")) {
      const [[name, value]] = Object.entries(chip.dataset);
      chip.ariaPressed = value === (selection[name] ?? "");
    }
    byId("listing").ariaBusy = true;
  },

  /** Fetch the data, and return a function that shows it. The caller drops that if the user has moved on. */
  async load(selection) {
    const [{ view, search, topic }, list] = [selection, listAt(selection)];
    const counts = (route, own) => (list === own && view !== "review" ? list.load(selection) : ask(route, { search, topic, limit: 1 }));
    const [open, streams, recent, anywhere, reviewed] = await Promise.all([
      counts("episodes", openEpisodes),
      counts("streams", streamTable),
      ask("alarms", { topic, limit: feed.LENGTH }),
      topic && ask("episodes", { limit: 1 }),
      view === "review" && review.load(selection),
    ]);
    const [page, statuses] = [list === streamTable ? streams : open, streams.searched_statuses];
    const featured = view === "open" && (await this.loadFeatured(selection, open, recent.alarms));
    return {
      doubt: doubtIn(open, streams, recent, reviewed),
      isBlank: streams.missing.length > 0 && !sum(streams.statuses),
      show: (sure) => {
        topics.names = page.topics;
        this.showTopics(selection);
        this.verdict = verdictAmong(selection, open, statuses, sum((anywhere || open).kinds), sure);
        showVerdict(this.verdict);
        const [openCount, streamCount] = byId("tabs").querySelectorAll("b");
        setText(openCount, atLeast(sum(open.searched_kinds), sure));
        setText(streamCount, atLeast(sum(statuses), sure));
        byId("listing").ariaBusy = false;
        if (reviewed) review.show(reviewed, selection, sure);
        else this.showPaging(list, page, list.show(page, selection, sure), selection, sure);
        this.showFeatured(featured, selection);
        feed.show(withRaising(recent), sure ? "No alarms yet." : "Not known just now.");
        this.returnToPlace();
      },
    };
  },

  /** Note where the user is, on the way to a stream. */
  leave() {
    const link = document.activeElement.closest("a");
    this.place = { address: this.address, top: scrollY, list: link?.closest("[id]").id, href: link?.getAttribute("href") };
  },

  /** Go back there, once the rows have been drawn again. */
  returnToPlace() {
    const { address, top, list, href } = this.place ?? {};
    this.place = null;
    if (address !== this.address) return;
    const links = list ? [byId(list), ...byId(list).querySelectorAll("a")] : [];
    links.find((link) => link.getAttribute("href") === href)?.focus({ preventScroll: true });
    scrollTo(0, top);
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

  /** Fetch the featured picture: that of the worst change in the list, or else of the latest alarm. */
  async loadFeatured({ search, only }, { episodes }, [latest]) {
    const worst = episodes.find((episode) => !isSilence(episode));
    if (!worst && (!latest || search || only)) return null;
    const [topic, id] = worst ? [worst.topic, worst.latest] : [latest.source.topic, latest.id];
    const picture = await askForPicture((worst ?? latest).stream, topic, id);
    return picture.readings && { ...picture, topic, latest: worst ? null : latest };
  },

  showFeatured(featured, { offset, only, search, topic }) {
    byId("featured").hidden = !featured;
    if (!featured) return;
    const { alarm, readings, latest } = featured;
    const worst = offset || only || search || topic ? "Worst change on this page" : "Worst change";
    setText(byId("featured-title"), latest ? "Latest alarm" : worst);
    setText(byId("featured-link"), alarm.stream);
    byId("featured-link").href = streamLink(alarm.stream, featured.topic, latest?.id);
    say(byId("featured-summary"), latest?.summary);
    drawChannels(this.featured, timeline(readings, [alarm]), readings.channels, 1);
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
for (const name of ["sort", "topic", "hours"]) {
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

// What is wrong now: the verdict, and the list of open episodes.

const CHANGE_KINDS = Object.keys(CHANGES);
// More silences than this are folded into one row, or a dead gateway would bury every change.
const MOST_SILENCES_LISTED = 5;

const isSilence = (episode) => episode.kind === "silent";
const episodeKey = (episode) => JSON.stringify([episode.topic, episode.partition, episode.stream, isSilence(episode)]);

function fillEpisode(row, episode, name = episode.stream) {
  const { occurrence, channels, opened_at: time } = episode;
  fillEntry(row, {
    name,
    when: lasting(time),
    time,
    sentence: episode.summary,
    label: episode.severity,
    facts: [
      topics.told(episode.topic),
      isSilence(episode) && "silent",
      channels.length > 1 && someOf(channels),
      occurrence > 1 && `${whole(occurrence)} times so far`,
    ],
  });
}

const openEpisodes = {
  ROWS: 10,
  list: new LiveList(byId("episodes"), {
    key: episodeKey,
    make: () => entry(),
    fill(row, episode) {
      fillEpisode(row, episode);
      row.firstChild.href = streamLink(episode.stream, episode.topic);
    },
    holds: true,
    vacate(row, { stream, summary }) {
      fillEntry(row, { name: stream, when: "", sentence: summary, label: "gone", facts: ["no longer listed as open"] });
    },
    newcomers: 10,
  }),

  async load(selection) {
    const among = this.list.holding(linkTo(selection)).map(({ stream }) => stream);
    const [page, held] = await Promise.all([
      this.loadPage(selection),
      among.length && ask("episodes", { topic: selection.topic, among }),
    ]);
    return { ...page, stayers: held.episodes?.filter((episode) => this.list.rows.has(episodeKey(episode))) };
  },

  async loadPage({ search, topic, only, offset }) {
    const query = { search, topic, offset, limit: this.ROWS };
    const page = await ask("episodes", { ...query, [only === "silent" ? "kind" : "severity"]: only });
    if (only || search.trim() || !(page.kinds.silent > MOST_SILENCES_LISTED)) return page;
    const [changes, silences] = await Promise.all([
      ask("episodes", { ...query, kind: CHANGE_KINDS }),
      ask("episodes", { topic, kind: "silent", limit: 3 }),
    ]);
    return { ...changes, silences };
  },

  show({ episodes, stayers, searched_kinds: kinds, searched_severities: severities, silences }, selection, sure) {
    showCounts(byId("severities"), "only", { ...severities, silent: kinds.silent, "": sum(kinds) }, sure);
    const folded = byId("silences");
    folded.hidden = !silences?.total;
    if (silences) {
      setText(folded.firstChild, `${atLeast(silences.total, sure)} silent`);
      setText(folded.lastChild, someOf(silences.episodes.map(({ stream }) => stream), silences.total));
      folded.href = linkTo({ ...selection, only: "silent", offset: 0 });
    }
    this.list.show(episodes, linkTo(selection), stayers);
    return episodes.length;
  },

  whenEmpty({ search, only, topic }, { silences }) {
    if (silences?.total) return null;
    return search || only || topic ? "No open episode matches." : "No episode is open.";
  },
};

/**
 * The page's headline. "Nothing is wrong" needs a fresh answer about every partition, and a stream that is
 * watched.
 */
function verdictOn({ kinds, severities }, statuses, sure) {
  const silent = kinds.silent ?? 0;
  const changes = sum(kinds) - silent;
  const learning = statuses.warming ? `, and ${whole(statuses.warming)} still learning` : "";
  const watched = `${counted(statuses.monitoring, "stream")} being watched${learning}.`;
  if (changes || silent) {
    const parts = [changes && `${counted(changes, "change")} open`, silent && `${whole(silent)} silent`];
    const tone = ["critical", "major", "minor"].find((severity) => severities[severity]);
    return [tone, parts.filter(Boolean).join(", "), sure ? watched : "There may be more."];
  }
  if (!sure) return ["unknown", "Unknown", "Whether anything is wrong cannot be told just now."];
  if (!sum(statuses)) return ["unknown", "No readings yet", "Send some to the input topic, or try a file: okaff send FILE"];
  if (statuses.monitoring) return ["recovered", "Nothing is wrong", watched];
  if (!statuses.warming) return ["unknown", "No stream is being heard", "All of them are silent."];
  return ["unknown", "Still learning", "No stream has had enough readings to be judged."];
}

/** The headline of a search or a topic counts what the list does, and says what that leaves out. */
function verdictAmong({ search, topic }, open, statuses, openAnywhere, sure) {
  const [tone, words, detail] = verdictOn({ kinds: open.searched_kinds, severities: open.searched_severities }, statuses, sure);
  const scope = [search.trim() && `that match “${search.trim()}”`, topic && `on ${topic}`].filter(Boolean).join(" ");
  if (!scope) return [tone, words, detail];
  const others = openAnywhere - sum(open.searched_kinds);
  const rest = others > 0 ? ` Other streams have ${counted(others, "open episode")}.` : "";
  if (sure && !sum(statuses) && !sum(open.searched_kinds)) return ["unknown", "No such stream", `There are none ${scope}.${rest}`];
  const isCalm = tone === "recovered";
  return [isCalm && rest ? "unknown" : tone, isCalm ? `${words} with these` : words, `Of the streams ${scope}. ${detail}${rest}`];
}

function showVerdict([tone, words, detail]) {
  const card = byId("verdict");
  card.dataset.tone = tone;
  setText(card.firstChild, words);
  setText(card.lastChild, detail);
}

/** Each chip sets `name` in the address. Its count is of what it would list. */
function showCounts(group, name, counts, sure) {
  for (const chip of group.children) {
    setText(chip.lastChild, atLeast(counts[chip.dataset[name]] ?? 0, sure));
  }
}

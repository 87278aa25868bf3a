// The table of all streams.

const streamTable = {
  ROWS: 25,
  list: new LiveList(byId("rows"), {
    key: ({ topic, partition, id }) => JSON.stringify([topic, partition, id]),
    make() {
      const gauge = element("div", "gauge", element("span", "", element("i")), element("span"));
      const link = element("a", "", element("span", "id"), element("small"));
      const cells = [["", link], ["state", element("span")], ["nearness", gauge], ["figure"], ["figure"]];
      return element("tr", "", ...cells.map((cell) => element("td", ...cell)));
    },
    fill(row, stream) {
      const link = row.querySelector("a");
      link.href = streamLink(stream.id, stream.topic);
      setText(link.firstChild, stream.id);
      say(link.lastChild, topics.told(stream.topic));
      fillFigures(row, statusOf(stream), stream.score, whole(stream.count), ago(stream.last_seen_at));
    },
    holds: true,
    vacate: (row) => fillFigures(row, "unknown", 0, "", ""),
  }),

  async load(selection) {
    const { search, topic, status, sort, offset } = selection;
    const among = this.list.holding(linkTo(selection)).map(({ id }) => id);
    const [page, held] = await Promise.all([
      ask("streams", { search, topic, status, sort, offset, limit: this.ROWS }),
      among.length && ask("streams", { topic, among }),
    ]);
    return { ...page, stayers: held.streams };
  },

  show({ streams, stayers, searched_statuses: statuses }, selection, sure) {
    showCounts(byId("statuses"), "status", { ...statuses, "": sum(statuses) }, sure);
    this.list.show(streams, linkTo(selection), stayers);
    byId("table").hidden = !this.list.rows.size;
    return streams.length;
  },

  whenEmpty: ({ search, status, topic }) => (search || status || topic ? "No stream matches." : "No streams yet."),
};

function fillFigures(row, status, score, count, heard) {
  const [, state, nearness, readings, last] = row.cells;
  const [bar, number] = nearness.firstChild.children;
  row.dataset.status = status;
  state.firstChild.className = `status ${status.split(",")[0]}`;
  setText(state.firstChild, status);
  bar.className = score >= 0.8 ? "very-near" : score >= 0.5 ? "near" : "";
  bar.firstChild.style.width = percent(Math.min(score, 1));
  nearness.firstChild.hidden = status !== "monitoring";
  setText(number, percent(score));
  setText(readings, count);
  setText(last, heard);
}

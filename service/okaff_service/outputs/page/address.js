// All that the user has chosen is in the address, so a reload, Back or a link shows the same.

// The API refuses a larger offset.
const MAX_OFFSET = 10_000;
// The values that each parameter may have. The first is its default.
const CHOICES = {
  view: ["open", "streams", "review", "alarms"],
  only: [null, "critical", "major", "minor", "silent"],
  status: [null, "monitoring", "warming", "silent"],
  sort: ["score", "id"],
  hours: ["24", "8", "72", "168"],
  detector: [null, "open"],
};

function selectionOf(hash) {
  const given = new URLSearchParams(hash.slice(1));
  const chosen = ([name, choices]) => [name, choices.find((one) => one === given.get(name)) ?? choices[0]];
  return {
    stream: given.get("stream"),
    topic: given.get("topic") || null,
    alarm: given.get("alarm"),
    ...Object.fromEntries(Object.entries(CHOICES).map(chosen)),
    search: (given.get("search") ?? "").slice(0, byId("search").maxLength),
    offset: Math.min(Math.max(parseInt(given.get("offset"), 10) || 0, 0), MAX_OFFSET),
  };
}

const HOME = selectionOf("");
const here = () => selectionOf(location.hash);

function linkTo(selection) {
  const chosen = Object.entries(selection).filter(([name, value]) => value != null && value !== HOME[name]);
  return `#${new URLSearchParams(chosen)}`;
}

/** The group's input topics. `told` gives a topic's name only if there are several to tell apart. */
const topics = {
  names: [],
  told(name) {
    return this.names.length > 1 ? name : null;
  },
};

const streamLink = (stream, topic, alarm) => linkTo({ stream, topic: topics.told(topic), alarm });

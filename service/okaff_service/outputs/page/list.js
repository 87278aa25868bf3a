// A list that is refreshed in place, and never moves from under a pointer or the keyboard's focus.

class LiveList {
  /**
   * `make` gives an item's row, and `fill` brings it up to date. While the order is held, an item
   * that has left keeps its row, which `vacate` empties of all that may no longer be true, and up
   * to `newcomers` join at the end.
   */
  constructor(parent, { key, make, fill, vacate = null, newcomers = 0 }) {
    Object.assign(this, { parent, key, make, fill, vacate, newcomers, rows: new Map(), held: false });
  }

  /**
   * `question` identifies the query. If it has changed, all rows are replaced, even while the order is held.
   */
  show(items, question = "") {
    const given = new Map(items.map((item) => [this.key(item), item]));
    this.held = this.vacate !== null && question === this.question && this.inUse();
    if (!this.held) this.room = items.length + this.newcomers;
    const keys = this.held ? [...new Set([...this.rows.keys(), ...given.keys()])] : [...given.keys()];
    this.rows = new Map(keys.slice(0, this.room).map((key) => [key, this.rows.get(key) ?? this.make(given.get(key))]));
    this.question = question;
    for (const [key, row] of this.rows) {
      row.classList.toggle("gone", !given.has(key));
      if (given.has(key)) this.fill(row, given.get(key));
      else this.vacate(row);
    }
    this.arrange([...this.rows.values()]);
  }

  clear() {
    this.show([], null);
  }

  inUse() {
    const pointedAt = matchMedia("(hover: hover)").matches && this.parent.matches(":hover");
    return pointedAt || this.parent.querySelector(":focus-visible") !== null;
  }

  /** Rows that are already in order stay put, and so keep the focus. */
  arrange(rows) {
    const { parent } = this;
    const wanted = new Set(rows);
    for (const child of [...parent.children]) if (!wanted.has(child)) child.remove();
    rows.forEach((row, position) => {
      if (parent.children[position] !== row) parent.insertBefore(row, parent.children[position] ?? null);
    });
  }
}

/** The row of an episode or an alarm: who and when, a sentence, and a label with further facts. */
function entry(tag = "a") {
  const head = element("span", "head", element("b", "id"), element("time"));
  const foot = element("small", "", element("span", "label"), element("span"));
  return element("li", "", element(tag, "entry", head, element("span", "sentence"), foot));
}

function fillEntry(row, { name, when, time, sentence, label, facts }) {
  const [head, middle, foot] = row.firstChild.children;
  setText(head.firstChild, name);
  setText(head.lastChild, when);
  head.lastChild.dateTime = head.lastChild.title = time ?? "";
  setText(middle, sentence);
  row.dataset.tone = label;
  setText(foot.firstChild, label);
  setText(foot.lastChild, facts.filter(Boolean).join(" · "));
}

/** "a, b, c and 4 more" */
function someOf(names, total = names.length, shown = 3) {
  const first = names.slice(0, shown);
  return first.join(", ") + (total > first.length ? ` and ${whole(total - first.length)} more` : "");
}

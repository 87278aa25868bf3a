// A list that is refreshed in place, and never moves from under a pointer or the keyboard's focus.

class LiveList {
  /**
   * `make` gives an item's row, and `fill` brings it up to date. A list that `holds` keeps its order while it is in
   * use, and up to `newcomers` join at the end. An item that has left then keeps its row, which `vacate` empties of
   * all that may no longer be true.
   */
  constructor(parent, { key, make, fill, holds = false, vacate = fill, newcomers = 0 }) {
    Object.assign(this, { parent, key, make, fill, holds, vacate, newcomers, rows: new Map(), items: new Map() });
  }

  isHeld(question) {
    return this.holds && question === this.question && this.rows.size > 0 && this.inUse();
  }

  /** The items whose rows will stay. They may have moved to another page, so they must be asked for by name. */
  holding(question) {
    return this.isHeld(question) ? [...this.items.values()] : [];
  }

  /**
   * `question` identifies the query. If it has changed, all rows are replaced, even while the order is held.
   * `stayers` are those that it is `holding`, as they are now.
   */
  show(items, question = "", stayers = []) {
    this.held = this.isHeld(question);
    const given = new Map([...items, ...(this.held ? stayers : [])].map((item) => [this.key(item), item]));
    if (!this.held) this.room = items.length + this.newcomers;
    const all = this.held ? new Map([...this.items, ...given]) : given;
    this.items = new Map([...all].slice(0, this.room));
    this.rows = new Map([...this.items].map(([key, item]) => [key, this.rows.get(key) ?? this.make(item)]));
    this.question = question;
    for (const [key, row] of this.rows) {
      row.classList.toggle("gone", !given.has(key) && this.vacate !== this.fill);
      (given.has(key) ? this.fill : this.vacate)(row, this.items.get(key));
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

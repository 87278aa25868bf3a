// Give a command about one episode: ask who gives it and why, and then show the result.

// This is longer than a worker takes to give up on a command, so that its own answer comes first.
const COMMAND_WITHIN_MS = 45_000;
const ACTIONS = {
  accept: {
    button: "Accept as normal",
    question: "Accept as normal?",
    effect: "This episode ends, and what the stream does now becomes its normal behaviour.",
    verb: "Accept",
    done: "accepted",
  },
  dismiss: {
    button: "Dismiss as wrong",
    question: "Was this alarm wrong?",
    effect: "This episode ends. The same change on this stream does not alarm again, but a clearly larger one does.",
    verb: "Dismiss",
    done: "dismissed",
  },
  reset: {
    question: "Reset this stream?",
    effect: "It forgets all that it has learned or has had dismissed, and raises no alarm until it has learned again. This cannot be undone.",
    verb: "Reset",
    done: "reset",
  },
};
const ACCEPT_SILENCE = {
  ...ACTIONS.accept,
  button: "Accept the silence",
  question: "Accept this silence?",
  effect: "Its silence ends, with no alarm. What is silent is not missed until it has sent again.",
};
const wordsFor = (action, episode) => (action === "accept" && isSilence(episode) ? ACCEPT_SILENCE : ACTIONS[action]);

const commands = {
  dialog: byId("confirm"),

  /** `actions` are those that the worker allows, or null if there is no stream to act on. */
  offer(actions, target, episodes) {
    Object.assign(this, { actions, target, episodes });
    byId("reset").hidden = !actions?.includes("reset");
    byId("no-actions").hidden = actions?.length !== 0;
    // The result of a command must not stand under an alarm that came after it.
    if (episodes.some(({ latest }) => !this.openAtResult?.includes(latest))) say(byId("outcome"), null);
  },

  /** Give an episode's row its buttons. Each acts on the episode as the row then shows it. */
  addButtons(row, episode) {
    const holder = row.querySelector(".actions") ?? row.appendChild(element("div", "actions", element("button"), element("button")));
    ["accept", "dismiss"].forEach((action, n) => {
      const button = holder.children[n];
      button.hidden = !this.actions?.includes(action) || (action === "dismiss" && isSilence(episode));
      setText(button, wordsFor(action, episode).button);
      button.onclick = () => this.confirm(action, episode);
    });
  },

  /**
   * Call it when the user leaves the stream. A command that has been sent keeps its dialog until it is
   * answered.
   */
  forget() {
    say(byId("outcome"), null);
    if (!this.sending) this.dialog.close();
  },

  confirm(action, episode) {
    const { stream, topic } = (this.command = { action, ...this.target, episode: episode?.latest });
    this.words = wordsFor(action, episode);
    setText(byId("confirm-title"), this.words.question);
    setText(byId("confirm-stream"), topics.told(topic) ? `${stream} on ${topic}` : stream);
    say(byId("confirm-episode"), episode && `${episode.severity}: ${episode.summary}`);
    setText(byId("confirm-effect"), this.words.effect);
    byId("reason").value = "";
    for (const earlier of ["confirm-error", "outcome"]) say(byId(earlier), null);
    this.setSending(false);
    this.dialog.showModal();
  },

  setSending(sending) {
    this.sending = byId("proceed").disabled = byId("cancel").disabled = sending;
    setText(byId("proceed"), sending ? "Saving…" : this.words.verb);
  },

  async send() {
    say(byId("confirm-error"), null);
    this.setSending(true);
    try {
      const { detail } = await request("commands", {
        method: "POST",
        headers: { "Content-Type": "application/json" },
        body: JSON.stringify({ ...this.command, reason: byId("reason").value.trim(), by: byId("by").value.trim() }),
        withinMs: COMMAND_WITHIN_MS,
      });
      this.dialog.close();
      this.openAtResult = this.episodes.map(({ latest }) => latest);
      say(byId("outcome"), detail);
    } catch (error) {
      this.showFailure(error);
    }
    this.setSending(false);
    refresh();
  },

  showFailure(error) {
    const unanswered = "No answer came, so it may or may not have been done. Look at the stream before you try again.";
    say(byId("confirm-error"), error instanceof Refused ? `The worker answers: ${error.message.replace(/\.$/, "")}.` : unanswered);
    // A browser closes a dialog at a second Esc, whatever the page wants.
    if (!this.dialog.open) this.dialog.showModal();
  },
};

byId("reset").addEventListener("click", () => {
  commands.confirm("reset", commands.episodes.find((episode) => !isSilence(episode)) ?? commands.episodes[0]);
});
byId("proceed").addEventListener("click", () => commands.send());
byId("cancel").addEventListener("click", () => commands.dialog.close());
commands.dialog.addEventListener("cancel", (event) => commands.sending && event.preventDefault());

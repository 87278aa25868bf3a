// Accept or reset a stream: ask the user to confirm, and then show the result.

// This is longer than a worker takes to give up on a command, so that its own answer comes first.
const COMMAND_WITHIN_MS = 45_000;
const ACTIONS = {
  accept: {
    question: "Accept as normal?",
    effect: "What it does now becomes its normal behaviour. Its open episode ends, with no alarm.",
    verb: "Accept",
  },
  reset: {
    question: "Reset this stream?",
    effect: "It forgets all that it has learned, and raises no alarm until it has learned again. This cannot be undone.",
    verb: "Reset",
  },
};

const ACCEPTED_SILENCE = "Its silence ends, with no alarm. What is silent is not missed until it has sent again.";

const commands = {
  dialog: byId("confirm"),

  /** `actions` are those that the worker allows, or null if there is no stream to act on. */
  offer(actions, target, episodes) {
    Object.assign(this, { target, episodes });
    byId("actions").hidden = !actions?.length;
    byId("no-actions").hidden = actions?.length !== 0;
    for (const button of byId("actions").children) {
      const { action } = button.dataset;
      button.hidden = !actions?.includes(action) || (action === "accept" && !episodes.length);
    }
  },

  /**
   * Call it when the user leaves the stream. A command that has been sent keeps its dialog until it is
   * answered.
   */
  forget() {
    say(byId("outcome"), null);
    if (!this.sending) this.dialog.close();
  },

  confirm(action) {
    const { stream, topic } = (this.command = { action, ...this.target });
    setText(byId("confirm-title"), ACTIONS[action].question);
    setText(byId("confirm-stream"), topics.told(topic) ? `${stream} on ${topic}` : stream);
    const { effect } = ACTIONS[action];
    const effects = action === "accept" ? this.episodes.map((one) => (isSilence(one) ? ACCEPTED_SILENCE : effect)) : [effect];
    setText(byId("confirm-effect"), effects.join(" "));
    for (const earlier of ["confirm-error", "outcome"]) say(byId(earlier), null);
    this.setSending(false);
    this.dialog.showModal();
  },

  setSending(sending) {
    this.sending = byId("proceed").disabled = byId("cancel").disabled = sending;
    setText(byId("proceed"), sending ? "Saving…" : ACTIONS[this.command.action].verb);
  },

  async send() {
    say(byId("confirm-error"), null);
    this.setSending(true);
    try {
      const { detail } = await request("commands", {
        method: "POST",
        headers: { "Content-Type": "application/json" },
        body: JSON.stringify(this.command),
        withinMs: COMMAND_WITHIN_MS,
      });
      this.dialog.close();
      say(byId("outcome"), detail);
    } catch (error) {
      this.showFailure(error);
    }
    this.setSending(false);
    refresh();
  },

  showFailure(error) {
    const unanswered = "No answer came, so it may or may not have been done. Look at the stream before you try again.";
    say(byId("confirm-error"), error instanceof Refused ? `The worker answers: ${error.message}.` : unanswered);
    // A browser closes a dialog at a second Esc, whatever the page wants.
    if (!this.dialog.open) this.dialog.showModal();
  },
};

for (const button of byId("actions").children) {
  button.addEventListener("click", () => commands.confirm(button.dataset.action));
}
byId("proceed").addEventListener("click", () => commands.send());
byId("cancel").addEventListener("click", () => commands.dialog.close());
commands.dialog.addEventListener("cancel", (event) => commands.sending && event.preventDefault());

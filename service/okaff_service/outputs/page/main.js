// Choose the view, refresh it, and say when what it shows is out of date.

const REFRESH_MS = 1000;
// Waiting several times as long as an answer took keeps the page from burdening a busy worker.
const REST_FACTOR = 5;
// However slow the worker is, the page asks again after this long.
const LONGEST_REST_MS = 3000;
// After this long with no answer, the page says that it is out of date. The answer may still come.
const STALE_AFTER_MS = 2500;
// While a peer hangs, every answer is slow and says that it is incomplete. A longer wait then keeps the page
// from flickering between the two warnings.
const STALE_WHEN_TROUBLED_MS = 10_000;

const session = { view: null, turn: 0, timer: null, paused: false, heardAt: null, hasShown: false };

async function refresh() {
  clearTimeout(session.timer);
  const [turn, started] = [++session.turn, performance.now()];
  const staleAfterMs = document.body.dataset.connection === "troubled" ? STALE_WHEN_TROUBLED_MS : STALE_AFTER_MS;
  session.timer = setTimeout(lose, staleAfterMs, "No answer", "This worker, or one that it asks, is not answering.");
  const [loaded, ready] = await Promise.allSettled([session.view.load(here()), ask("readyz")]);
  if (turn !== session.turn) return;
  clearTimeout(session.timer);
  if (loaded.reason?.status === 401) return askForToken();

  if (!session.paused && !document.hidden) {
    const rest = Math.min(REST_FACTOR * (performance.now() - started), LONGEST_REST_MS);
    session.timer = setTimeout(refresh, Math.max(rest, REFRESH_MS));
  }
  if (loaded.reason instanceof Refused) return lose("Unknown", `The worker answers: ${loaded.reason.message}.`);
  if (!loaded.value) return lose("Disconnected", "Lost the worker.");

  const unready = ready.reason instanceof Refused && `The worker is not ready: ${ready.reason.message}.`;
  const doubt = unready || loaded.value.doubt;
  // A worker that is stopping or starting has no partitions, and its empty answer must not erase the last one.
  if (loaded.value.isBlank && session.hasShown) return lose(unready ? "Not ready" : "Incomplete", doubt);
  Object.assign(session, { heardAt: clock.now(), hasShown: !loaded.value.isBlank });
  loaded.value.show(!doubt);
  if (session.paused) report("paused", "Paused", doubt || `Paused at ${utc(session.heardAt)} UTC.`);
  else if (doubt) report("troubled", unready ? "Not ready" : "Incomplete", doubt);
  else report("live", "Live", null);
}

function lose(word, why) {
  const heard = session.heardAt && `${utc(session.heardAt)} UTC`;
  session.view.doubt(heard);
  report("lost", word, [why, heard && `What you see is from ${heard}.`].filter(Boolean).join(" "));
}

function report(connection, word, trouble) {
  document.body.dataset.connection = connection;
  setText(byId("connection"), word);
  say(byId("banner"), trouble);
}

function showSignIn(shown) {
  byId("sign-in").hidden = !shown;
  byId("main").hidden = byId("pause").hidden = shown;
}

function askForToken(wrong = token.value !== null) {
  setText(byId("sign-in-error"), wrong ? "That is not this worker’s token." : "");
  token.keep(null);
  report("locked", "Locked", null);
  commands.forget();
  showSignIn(true);
  byId("token").focus();
}

/** Show what the address says. The worker is asked after `waitMs`, unless it changes again. */
function navigate(waitMs = 0) {
  const [selection, before] = [here(), session.view];
  session.view = selection.stream === null ? fleet : oneStream;
  if (before === fleet && session.view === oneStream) fleet.leave();
  session.hasShown = false;
  for (const view of [fleet, oneStream]) view.section.hidden = view !== session.view;
  session.view.open(selection);
  document.title = session.view === fleet ? "okaff" : `${selection.stream} · okaff`;
  setText(byId("feed-title"), session.view === fleet ? "Alarms" : "Its alarms");
  if (before !== fleet || session.view !== fleet) {
    feed.clear();
    if (before) session.view.section.querySelector("h1").focus({ preventScroll: true });
    if (session.view === oneStream) scrollTo(0, 0);
  }
  session.turn++;
  clearTimeout(session.timer);
  session.timer = setTimeout(refresh, waitMs);
}

byId("sign-in").addEventListener("submit", (event) => {
  event.preventDefault();
  const given = byId("token").value.trim();
  byId("token").value = "";
  // No token has other characters, and a header could not carry them.
  if (!/^[!-~]+$/.test(given)) return askForToken(true);
  token.keep(given);
  showSignIn(false);
  refresh();
});
byId("pause").addEventListener("click", () => {
  session.paused = !session.paused;
  setText(byId("pause"), session.paused ? "Resume" : "Pause");
  refresh();
});
document.addEventListener("keydown", (event) => {
  if (event.ctrlKey || event.metaKey || event.altKey || commands.dialog.open || !byId("sign-in").hidden) return;
  if (event.key === "Escape" && session.view === oneStream) byId("back").click();
  if (event.key === "/" && session.view === fleet && !event.target.matches("input")) {
    event.preventDefault();
    byId("search").focus();
  }
});
document.addEventListener("visibilitychange", () => {
  if (session.paused || !byId("sign-in").hidden || document.hidden) return;
  // A phone may wake hours later, with the last verdict still on its screen.
  if (clock.now() - session.heardAt > LONGEST_REST_MS + STALE_AFTER_MS) lose("Connecting", null);
  refresh();
});
addEventListener("hashchange", () => navigate());
token.load();
navigate();

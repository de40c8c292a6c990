// Opens the view that the address names, and keeps it fresh.

import {Lost, ask, token} from "./daemon.js";
import {$, clearNotices, count, el, legible, notice, number, show, when} from "./page.js";
import * as views from "./views.js";

const REFRESH_MS = 2_000, PERSON_REFRESH_MS = 30_000, STATUS_TIMEOUT_MS = 5_000;
const PAGE = 50, MAX_CLAIMS = 1_000, FOLLOWS_SHOWN = 8;
/** From about this many claims on, the daemon searches and sorts a copy that may be two minutes old. */
const MANY_CLAIMS = 10_000;
const TITLES = {"sign-in": "Sign in", now: "Now", claims: "Claims", claim: "A claim", person: "A person"};

/** What is open, and the answers that it shows. A person's id stays out of the address, and so of the history. */
export const open = {view: null, claimId: null, userId: null, limit: PAGE, status: null, claim: null, person: null};
let latestRefresh = 0, timer, answeredAt = null, personAt = 0, lastHash = null, failure = null;

/** For each view, a function that fetches its data and returns the function that shows it. */
const LOADERS = {
  async now(status) {
    const {claims} = await ask("claims", {limit: 5});
    const ifEmpty = status.active_claims ? "No claim is rising." : "No claim is being shared: the scheduler has read no share, or none lately.";
    return () => views.claimTable($("rising"), claims.filter(claim => claim.rising), ifEmpty);
  },
  async claims(status) {
    const search = $("search").value.trim();
    const {claims, total} = await ask("claims", {search, sort: $("sort").value, limit: open.limit});
    return () => {
      views.claimTable($("claim-list"), claims, search ? "No claim matches." : "The scheduler knows no claim yet.");
      show($("claim-count"), total && `${number(claims.length)} of ${count(total, "claim")}.`,
        total > MAX_CLAIMS && " Search to find the others.",
        status.active_claims > MANY_CLAIMS && " With so many claims, a new one may take two minutes to appear here.");
      $("more").hidden = total <= claims.length || open.limit >= MAX_CLAIMS;
    };
  },
  async claim() {
    const claim = await ask("claim", {claim: open.claimId});
    return () => {
      views.claim(open.claim = claim);
      $("claim-body").hidden = false;
    };
  },
  async person(status) {
    if (open.userId === null || Date.now() < personAt + PERSON_REFRESH_MS) return null;
    const person = await ask("user", {user: open.userId, most: FOLLOWS_SHOWN}), ids = views.claimsShownFor(person);
    // The titles are a help, and the person's facts do not depend on them.
    const titled = ids.length ? await ask("claims", {claims: ids}).catch(() => null) : null;
    return () => {
      views.person(open.person = person, titled?.claims ?? [], status);
      personAt = Date.now();
    };
  },
};

/** `failure` says why the view is out of date, and stays on screen however far the reader has scrolled. */
function warn() {
  const lines = open.status && open.view !== "sign-in" ? views.warnings(open.status) : [];
  show($("failure"), failure && el("p", {class: "caveat"}, failure));
  show($("caveats"), ...lines.filter(Boolean).map(line => el("p", {class: "caveat"}, line)));
}

function showStatus(status) {
  const before = open.status?.serving_since;
  if (!status.stores && before && status.serving_since && status.serving_since !== before) {
    notice(`The scheduler restarted on ${when(status.serving_since)}. It stores nothing, so every earlier pause, correction,
      retraction and erasure is undone.`).fail();
  }
  // A daemon that is starting has no date yet. The old one stays, for the comparison above.
  open.status = {...status, serving_since: status.serving_since ?? before};
  answeredAt = new Date();
  views.now(status);
  warn();
}

/** Fetch and show the open view. With `isForced`, a person's facts too, which are otherwise asked for seldom. */
export async function refresh({isForced = false} = {}) {
  const mine = ++latestRefresh, isCurrent = () => mine === latestRefresh;
  clearTimeout(timer);
  if (isForced) personAt = 0;
  if (open.view === "sign-in") return;
  try {
    const status = await ask("status", {}, STATUS_TIMEOUT_MS);
    if (!isCurrent()) return;
    showStatus(status);
    const draw = status.shards.answered.length ? await LOADERS[open.view](status) : null;
    if (!isCurrent()) return;
    const focused = document.activeElement;
    draw?.();
    // A button may have gone with a retraction or an erasure, and a row with its claim.
    if (!focused.getClientRects().length) heading().focus({preventScroll: true});
    failure = null;
  } catch (error) {
    if (!isCurrent()) return;
    const since = answeredAt ? ` What you see is from ${answeredAt.toLocaleTimeString("en-GB")}.` : "";
    if (error instanceof Lost) views.notConnected();
    failure = error instanceof Lost ? `The connection is lost: ${error.message}.${since} Trying again…`
      : `This view could not be brought up to date: ${error.message}.`;
  }
  warn();
  if (!document.hidden) timer = setTimeout(refresh, REFRESH_MS);
}

/** No element has a view's name as its id, or the browser would jump to it and drop the focus. */
const section = view => $(`${view}-view`);
const heading = () => section(open.view).querySelector("h1");

/** An action that still waits for one claim or person must not block the same action for the next. */
function freeButtons(view) {
  for (const button of section(view).querySelectorAll("button")) button.ariaDisabled = null;
}

function openClaim(id) {
  [open.claimId, open.claim] = [id, null];
  show($("claim-name"), legible(id));
  show($("switch-claim"));
  $("claim-body").hidden = $("words").hidden = true;
  $("harm").reset();
  freeButtons("claim");
}

const keepForReload = () => history.replaceState({search: $("search").value, sort: $("sort").value}, "");

function navigate() {
  const [name, encoded = ""] = location.hash.slice(1).split(/\/(.*)/s);
  const claimId = new URLSearchParams(`id=${encoded}`).get("id");  // Unlike decodeURIComponent, it never throws.
  const asked = name === "claim" && !claimId ? "claims" : Object.hasOwn(LOADERS, name) ? name : "now";
  open.view = token.get() ? asked : "sign-in";
  document.title = `${TITLES[open.view]} · Prebunk console`;
  for (const view in TITLES) section(view).hidden = view !== open.view;
  $("menu").hidden = $("footnote").hidden = open.view === "sign-in";
  for (const link of $("menu").querySelectorAll("a")) {
    link.ariaCurrent = link.hash === `#${open.view === "claim" ? "claims" : open.view}` ? "page" : null;
  }
  if (open.view === "claim" && claimId !== open.claimId) openClaim(claimId);
  $("question").close();
  clearNotices();
  const cameFrom = [...section(open.view).querySelectorAll("tbody a")].find(link => link.hash === lastHash);
  if (!cameFrom) scrollTo(0, 0);
  (open.view === "sign-in" ? $("token") : cameFrom ?? heading()).focus();
  lastHash = location.hash;
  keepForReload();
  refresh({isForced: true});
}

/** What the reader has typed stays, for when they have signed in again. */
function refuseToken() {
  token.forget();
  navigate();
  failure = "That token is wrong.";
  warn();
}

$("sign-in-form").onsubmit = event => {
  event.preventDefault();
  const typed = $("token").value.trim();
  $("token").value = "";
  if (!/^[ -~]+$/.test(typed)) return refuseToken();  // No header could carry it.
  token.set(typed);
  failure = null;
  warn();
  navigate();
};

$("sign-out").onclick = () => {
  token.forget();
  history.replaceState(null, "", location.pathname);
  location.reload();  // Nothing that was looked up or typed stays in the page.
};

$("look-up").onsubmit = event => {
  event.preventDefault();
  [open.userId, open.person] = [$("user").value, null];
  views.lookingUp();
  freeButtons("person");
  refresh({isForced: true});
};

$("more").onclick = async () => {
  const shown = open.limit;
  open.limit = Math.min(2 * shown, MAX_CLAIMS);
  await refresh();
  $("claim-list").querySelectorAll("a")[shown]?.focus();
};

$("search").oninput = $("sort").onchange = () => {
  keepForReload();
  open.limit = PAGE;
  latestRefresh++;  // An answer that is on its way is for the old search.
  clearTimeout(timer);
  timer = setTimeout(refresh, 200);
};

for (const [id, value] of Object.entries(history.state ?? {})) $(id).value = value;
addEventListener("refused", refuseToken);
addEventListener("hashchange", navigate);
document.addEventListener("visibilitychange", () => refresh());
navigate();

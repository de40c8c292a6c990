// Asks the admin routes, keeps the open view fresh, and carries out the reader's actions.

import {$, confirmed, count, csvCell, download, el, notice, number, show} from "./page.js";
import * as views from "./views.js";

const REFRESH_MS = 2_000, PERSON_REFRESH_MS = 30_000, TIMEOUT_MS = 60_000, STATUS_TIMEOUT_MS = 5_000;
const PAGE = 50, MAX_CLAIMS = 1_000, FOLLOWS_SHOWN = 8;
const VIEWS = ["sign-in", "now", "claims", "claim", "person"];

/** What is open, and the answers that it shows. A person's id stays out of the address, and so of the history. */
const open = {view: null, claimId: null, userId: null, limit: PAGE, status: null, claim: null, person: null};
let latestRefresh = 0, timer, answeredAt = null, personAt = 0, lastHash = null;

/** No answer came from the daemon, so it may or may not have acted. */
class Lost extends Error {}

async function ask(route, parameters = {}, timeout = TIMEOUT_MS) {
  const token = sessionStorage.token;
  let response, text;
  try {
    response = await fetch(`admin/${route}`, {
      method: "POST", headers: {Authorization: `Bearer ${token}`}, body: JSON.stringify(parameters),
      redirect: "error", signal: AbortSignal.timeout(timeout),
    });
    text = await response.text();
  } catch {
    throw new Lost("the daemon does not answer");
  }
  if ([502, 504].includes(response.status)) throw new Lost("a proxy cannot reach the daemon");
  if (response.status === 401 && token === sessionStorage.token) signOut("That token is wrong.");
  if (!response.ok) throw new Error(text.trim().slice(0, 500));
  return JSON.parse(text);
}

function warn(...lines) {
  show($("warnings"), ...lines.filter(Boolean).map(line => el("p", {class: "caveat"}, line)));
}

/** For each view, a function that fetches its data and returns the function that shows it. */
const LOADERS = {
  async now(status) {
    const {claims} = await ask("claims", {limit: 5});
    const ifEmpty = status.active_claims ? "No claim is rising." : "No claim is being shared: the daemon has read no share, or none lately.";
    return () => views.claimTable($("rising"), claims.filter(claim => claim.rising), ifEmpty);
  },
  async claims() {
    const search = $("search").value.trim();
    const {claims, total} = await ask("claims", {search, sort: $("sort").value, limit: open.limit});
    return () => {
      views.claimTable($("claim-list"), claims, search ? "No claim matches." : "The daemon knows no claim yet.");
      show($("claim-count"), total && `${number(claims.length)} of ${count(total, "claim")}.`);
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
  async person() {
    if (open.userId === null || Date.now() < personAt + PERSON_REFRESH_MS) return () => {};
    const person = await ask("user", {user: open.userId, most: FOLLOWS_SHOWN});
    return () => {
      views.person(open.person = person);
      personAt = Date.now();
    };
  },
};

async function refresh() {
  const mine = ++latestRefresh, isCurrent = () => mine === latestRefresh;
  clearTimeout(timer);
  if (open.view === "sign-in") return;
  let lines = [], hasStatus = false;
  try {
    const status = await ask("status", {}, STATUS_TIMEOUT_MS);
    if (!isCurrent()) return;
    [answeredAt, hasStatus] = [new Date(), true];
    views.now(open.status = status);
    lines = views.warnings(status);
    const draw = status.shards.answered.length ? await LOADERS[open.view](status) : null;
    if (isCurrent()) draw?.();
  } catch (error) {
    const since = answeredAt ? ` What you see is from ${answeredAt.toLocaleTimeString("en-GB")}.` : "";
    if (!hasStatus && isCurrent()) {
      show($("mode"), "Not connected");
      show($("mode-facts"));
    }
    lines.unshift(error instanceof Lost ? `The connection to the daemon is lost.${since} Trying again…`
      : `This view could not be brought up to date: ${error.message}.`);
  }
  if (!isCurrent()) return;
  warn(...lines);
  if (!document.hidden) timer = setTimeout(refresh, REFRESH_MS);
}

function navigate() {
  const [name, encoded = ""] = location.hash.slice(1).split(/\/(.*)/s);
  open.view = !sessionStorage.token ? "sign-in" : VIEWS.slice(1).includes(name) ? name : "now";
  for (const view of VIEWS) $(view).hidden = view !== open.view;
  $("menu").hidden = open.view === "sign-in";
  for (const link of $("menu").querySelectorAll("a")) {
    link.ariaCurrent = link.hash === `#${open.view === "claim" ? "claims" : open.view}` ? "page" : null;
  }
  const claimId = new URLSearchParams(`id=${encoded}`).get("id");  // Unlike decodeURIComponent, it never throws.
  if (open.view === "claim" && claimId !== open.claimId) {
    show($("claim-name"), open.claimId = claimId);
    $("claim-body").hidden = $("words").hidden = true;
    $("harm").reset();
  }
  const cameFrom = [...$(open.view).querySelectorAll("tbody a")].find(link => link.hash === lastHash);
  (open.view === "sign-in" ? $("token") : cameFrom ?? $(open.view).querySelector("h1")).focus();
  lastHash = location.hash;
  refresh();
}

function signOut(cause) {
  sessionStorage.clear();
  forgetPerson(null);
  navigate();
  warn(cause);
}

function forgetPerson(nextId) {
  [open.userId, open.person, personAt] = [nextId, null, 0];
  show($("person-facts"));
  $("person-actions").hidden = true;
}

/** Write a change, and call it done only once the daemon has applied it. Returns whether it was written. */
async function change(route, parameters, done) {
  const say = notice("Sending the change…");
  let written;
  try {
    written = await ask(route, parameters);
  } catch (error) {
    say(error instanceof Lost ? "The connection was lost, so the change may or may not have been made. Check, and try again."
      : `That did not work: ${error.message}.`);
    return false;
  }
  for (let delay = 100; sessionStorage.token; delay = Math.min(1.3 * delay, REFRESH_MS)) {
    const answer = await ask("applied", {partition: written.partition, offset: written.offset}).catch(() => null);
    const behind = Math.max(...answer?.behind ?? []);
    if (behind === 0) {
      personAt = 0;
      await refresh();
      say(`Done: ${done}${answer.complete ? "" : " The shards that this page does not cover will follow, and were not checked."}`);
      break;
    }
    const cause = behind > 0 ? `is about ${count(behind, "message")} behind` : "cannot be asked just now";
    say(`Not applied yet: the daemon ${cause}. The change is waiting its turn.`, false);
    await new Promise(resolve => setTimeout(resolve, delay));
  }
  return true;
}

/** Handle a button's click or a form's submission. The button does nothing more until the action is over. */
function on(id, action) {
  $(id).addEventListener($(id).tagName === "FORM" ? "submit" : "click", async event => {
    event.preventDefault();
    const button = event.submitter ?? $(id);
    if (button.ariaDisabled) return;
    button.ariaDisabled = "true";  // `disabled` would drop the keyboard's focus.
    try {
      await action();
    } catch (error) {
      notice("")(`That did not work: ${error.message}.`);
    }
    button.ariaDisabled = null;
  });
}

function editWords(content) {
  for (const field of $("words").querySelectorAll("[name]")) field.value = content[field.name] ?? "";
  const {language, title} = $("words").elements;
  language.readOnly = Boolean(content.language);  // Another tag would add a language, and leave the wrong words.
  $("words").hidden = false;
  (content.language ? title : language).focus();
}

function closeWords() {
  $("words").hidden = true;
  $("add-words").focus();
}

on("sign-in-form", () => {
  const token = $("token").value.trim();
  $("token").value = "";
  if (!/^[ -~]+$/.test(token)) return warn("That token is wrong.");  // No header could carry it.
  sessionStorage.token = token;
  warn();
  navigate();
});
on("sign-out", () => signOut());

on("switch-all", () => open.status.paused
  ? change("resume", {}, "sending has resumed. Those who missed a prebunk get it silently.")
  : change("pause", {}, "everything is paused."));

on("switch-claim", () => open.claim.own_pause
  ? change("resume", {claim: open.claimId}, `this claim's pause has ended${open.status.paused ? ", but everything is still paused" : ""}.`)
  : change("pause", {claim: open.claimId}, "this claim is paused."));

on("retract", async () => {
  const claim = open.claimId;
  const warning = "Its prebunk will never be sent again, even if the claim is shared again. This cannot be undone. To stop it for a while, pause it.";
  if (await confirmed(`Retract ${claim}?`, warning, "Retract for good")) await change("retract", {claim}, "the claim is retracted.");
});

on("add-words", () => editWords({}));
on("cancel-words", closeWords);
$("contents").onclick = ({target}) => {
  if (target.dataset.place) editWords(open.claim.contents[target.dataset.place]);
};

on("words", async () => {
  const claim = open.claimId, words = Object.fromEntries([...new FormData($("words"))].map(([name, value]) => [name, value.trim()]));
  const key = tag => tag.toLowerCase().replaceAll("_", "-"), isNew = !$("words").elements.language.readOnly;
  const replaced = open.claim.contents.map(content => content.language)
    .filter(tag => isNew && tag && (!words.language || key(tag) === key(words.language)));
  const warning = `These words replace those in ${replaced.map(views.languageName).join(" and ")}. This cannot be undone.`;
  if (replaced.length && !await confirmed("Replace the words?", warning, "Replace them")) return;
  if (await change("prebunk", {claim, ...words}, "the words are corrected.") && claim === open.claimId) closeWords();
});

on("harm", () => change("prebunk", {claim: open.claimId, harm: $("harm").elements.harm.valueAsNumber}, "the harm is set."));

on("recipients", async () => {
  const claim = open.claimId, {shards, complete} = await ask("status");
  if (!shards.answered.length) throw new Error("no shard is being served here");
  const parts = ["\ufeffuser,sent\r\n"], say = notice("Fetching the recipients…");
  let total = 0;
  try {
    for (const shard of shards.answered) {
      for (let page = {next: ""}; page.next !== null;) {
        page = await ask("recipients", {claim, shard, after: page.next});
        const rows = [...page.users.map(user => `${csvCell(user)},yes\r\n`), ...page.uncertain.map(user => `${csvCell(user)},uncertain\r\n`)];
        parts.push(rows.join(""));
        say(`Fetching the recipients: ${number(total += rows.length)} so far…`, false);
      }
    }
  } catch (error) {
    return say(`Nothing was downloaded: ${error.message}.`);
  }
  download(`${complete ? "" : "some-"}recipients-${claim}`, "csv", "text/csv", parts);
  say(`Downloaded ${count(total, "recipient")}${complete ? "" : ", from only the shards that this page covers"}.`);
});

on("look-up", () => {
  forgetPerson($("user").value);
  return refresh();
});

on("person-download", async () => {
  const person = await ask("user", {user: open.userId});
  download(`${person.complete ? "" : "part-of-"}person-${person.user}`, "json", "application/json", [JSON.stringify(person, null, 2)]);
});

on("erase", async () => {
  const user = open.userId;
  const warning = "They will get no more prebunks, and their id, shares, follows and prebunks will be forgotten. This cannot be undone.";
  if (await confirmed(`Erase ${user}?`, warning, "Erase for good")) await change("erase", {user}, "the person is erased.");
});

on("more", () => {
  open.limit = Math.min(2 * open.limit, MAX_CLAIMS);
  return refresh();
});
$("search").oninput = $("sort").onchange = () => {
  open.limit = PAGE;
  latestRefresh++;  // An answer that is on its way is for the old search.
  clearTimeout(timer);
  timer = setTimeout(refresh, 200);
};
onhashchange = navigate;
document.onvisibilitychange = refresh;
navigate();

// Carries out what the reader asks for: changes and downloads.

import {open, refresh} from "./console.js";
import {Lost, ask} from "./daemon.js";
import {$, clearNotices, confirmed, count, csvCell, download, notice, number, quoted, show} from "./page.js";
import {languageName} from "./views.js";

const LONGEST_POLL_MS = 2_000;
/** A click this soon after someone else's pause was probably meant for "Pause". */
const JUST_TURNED_MS = 3_000;
const WORDS = ["language", "title", "text", "link", "verdict"];

/** The words that the form was opened with. */
let edited = {};

/** Write a change, and call it done only once the daemon has applied it. Returns whether it has. */
async function change(route, parameters, done) {
  const subject = "claim" in parameters ? `The change to ${quoted(parameters.claim)}` : "The change";
  clearNotices();
  const message = notice("Sending the change…"), startedAt = open.status?.serving_since;
  let written;
  try {
    written = await ask(route, parameters);
  } catch (error) {
    message.fail(error instanceof Lost ? "The connection was lost, so the change may or may not have been made. Check, and try again."
      : `That did not work: ${error.message}.`);
    return false;
  }
  for (let delay = 100; ; delay = Math.min(1.3 * delay, LONGEST_POLL_MS)) {
    const answer = await ask("applied", {partition: written.partition, offset: written.offset}).catch(() => null);
    // A daemon on a pipe numbers its input anew at a restart, so its answer would be about another event.
    const status = answer && await ask("status").catch(() => null), behind = Math.max(...status ? answer.behind : []);
    if (status?.serving_since && !status.stores && status.serving_since !== startedAt) {
      message.fail(`${subject} may have been lost, because the scheduler restarted. Check, and make it again.`);
      return false;
    }
    if (behind === 0) {
      await refresh({isForced: true});
      message.done(`Done: ${done}${answer.complete ? "" : " The shards that this page does not cover will follow, and were not checked."}`);
      return true;
    }
    const cause = behind > 0 ? `is about ${count(behind, "event")} behind` : "cannot be asked just now";
    message.say(`Not applied yet: the scheduler ${cause}. ${subject} is waiting its turn.`);
    await new Promise(resolve => setTimeout(resolve, delay));
  }
}

/** Handle a button's click or a form's submission. The button does nothing more until the action is over. */
function on(id, action) {
  $(id).addEventListener($(id).tagName === "FORM" ? "submit" : "click", async event => {
    event.preventDefault();
    const button = event.submitter ?? $(id);
    // "Pause" may have become "Resume" before the second half of a double click.
    if (button.ariaDisabled || event.detail > 1) return;
    button.ariaDisabled = "true";  // `disabled` would drop the keyboard's focus.
    try {
      await action(button);
    } catch (error) {
      notice(`That did not work: ${error.message}.`).fail();
    }
    button.ariaDisabled = null;
  });
}

// Likewise, Enter that is held down presses a button only once.
addEventListener("keydown", event => {
  if (event.repeat && event.key === "Enter" && event.target.tagName === "BUTTON") event.preventDefault();
});

/** In an emergency several people reach for "Pause". The second must not undo the first by accident. */
async function meansToResume(button) {
  return !(Date.now() < button.turnedAt + JUST_TURNED_MS)
    || confirmed("Someone else has just paused this", "Prebunks that go out after a resume cannot be taken back.", "Resume anyway");
}

on("switch-all", async button => {
  if (!open.status.paused) return change("pause", {}, "everything is paused.");
  if (await meansToResume(button)) await change("resume", {}, "sending has resumed. Those who missed a prebunk get it silently.");
});

on("switch-claim", async button => {
  const claim = open.claimId, but = open.status.paused ? ", but everything is still paused" : "";
  if (!open.claim.own_pause) return change("pause", {claim}, `${quoted(claim)} is paused.`);
  if (await meansToResume(button)) await change("resume", {claim}, `the pause of ${quoted(claim)} has ended${but}.`);
});

on("retract", async () => {
  const claim = open.claimId;
  const warning = `Its prebunk will never be sent again, even if the claim is shared again. This cannot be undone.
    To stop it for a while, pause it.`;
  if (!await confirmed(`Retract ${quoted(claim)}?`, warning, "Retract for good")) return;
  await change("retract", {claim}, `${quoted(claim)} is retracted.`);
});

const tagKey = tag => (tag ?? "").toLowerCase().replaceAll("_", "-");
const mainLanguage = tag => tagKey(tag).split("-")[0];

/** Unless `--language` names one of the claim's languages, the words saved last serve all other languages. */
function warnOfNewDefault() {
  const [first] = open.claim.contents, typed = $("words").elements.language.value;
  const isFixed = open.status.language && mainLanguage(first?.language) === mainLanguage(open.status.language);
  const changes = first && typed && !isFixed && tagKey(typed) !== tagKey(first.language);
  $("new-default").hidden = !changes;
  show($("new-default"), changes && `People whose language is unknown or has no words now get those in
    ${languageName(first.language)}. After you save, they will get these. To avoid that, save the others again afterwards.`);
}

function editWords(content) {
  const fields = $("words").elements;
  edited = content;
  for (const name of WORDS) fields[name].value = content[name] ?? "";
  fields.language.readOnly = Boolean(content.language);  // Another tag would add a language, and leave the wrong words.
  // A link that is already an app's own path must not block a correction of the other words.
  fields.link.type = "url";
  if (fields.link.validity.typeMismatch) fields.link.type = "text";
  show($("words-title"), content.language ? `Correct the words in ${languageName(content.language)}` : "New words");
  warnOfNewDefault();
  $("words").hidden = false;
  (content.language ? fields.title : fields.language).focus();
}

function closeWords() {
  if ($("words").contains(document.activeElement)) {
    const card = [...$("contents").children].find(card => card.dataset.key === edited.language);
    (card?.querySelector("button") ?? $("add-words")).focus();
  }
  $("words").hidden = true;
}

on("add-words", () => editWords({}));
on("cancel-words", closeWords);
$("words").elements.language.oninput = warnOfNewDefault;
$("contents").onclick = ({target}) => {
  if (target.dataset.place) editWords(open.claim.contents[target.dataset.place]);
};

on("words", async () => {
  const claim = open.claimId, opened = edited;
  const words = Object.fromEntries(WORDS.map(name => [name, $("words").elements[name].value.trim()]));
  // The reader knows that they are replacing the words that they opened. Any others need a question.
  const replaced = open.claim.contents
    .filter(content => !words.language || tagKey(content.language) === tagKey(words.language))
    .filter(content => WORDS.some(name => content[name] !== opened[name]));
  const names = replaced.map(content => languageName(content.language)).join(" and ");
  const changed = opened.language ? ", which someone has changed since you began" : "";
  const warning = `These words replace those in ${names}${changed}. This cannot be undone.`;
  if (replaced.length && !await confirmed("Replace the words?", warning, "Replace them")) return;
  const isSaved = await change("prebunk", {claim, ...words}, `the words of ${quoted(claim)} are saved.`);
  if (isSaved && claim === open.claimId && opened === edited) closeWords();
});

on("harm", () => {
  const claim = open.claimId, harm = $("harm").elements.harm.valueAsNumber;
  return change("prebunk", {claim, harm}, `the harm of ${quoted(claim)} is ${number(harm)}.`);
});

on("recipients", async () => {
  const claim = open.claimId, {shards, complete} = await ask("status");
  if (!shards.answered.length) throw new Error("the scheduler is not working here just now");
  const parts = ["\ufeffuser,sent\r\n"], message = notice("Fetching the recipients…");
  let total = 0;
  try {
    for (const shard of shards.answered) {
      for (let page = {next: ""}; page.next !== null;) {
        page = await ask("recipients", {claim, shard, after: page.next});
        const rows = [...page.users.map(user => `${csvCell(user)},yes\r\n`), ...page.uncertain.map(user => `${csvCell(user)},uncertain\r\n`)];
        parts.push(rows.join(""));
        message.say(`Fetching the recipients: ${number(total += rows.length)} so far…`);
      }
    }
  } catch (error) {
    return message.fail(`Nothing was downloaded: ${error.message}.`);
  }
  download(`${complete ? "" : "some-"}recipients-${claim}`, "csv", "text/csv", parts);
  message.done(`Downloaded ${count(total, "recipient")}${complete ? "" : ", from only the shards that this page covers"}.`);
});

on("person-download", async () => {
  const person = await ask("user", {user: open.userId});
  download(`${person.complete ? "" : "part-of-"}person-${person.user}`, "json", "application/json", [JSON.stringify(person, null, 2)]);
  notice().done(person.complete ? "Downloaded all that is held." : "Downloaded only a part: their prebunks are in a shard that this page does not cover.");
});

on("erase", async () => {
  const {user, known} = open.person;
  const warning = known ? "They will get no more prebunks, and their id, shares, follows and prebunks will be forgotten."
    : "Nothing is held about this id, so check its spelling. Erasing it only keeps it from being recorded later.";
  if (!await confirmed(`Erase ${quoted(user)}?`, `${warning} This cannot be undone.`, "Erase for good")) return;
  await change("erase", {user}, known ? "the person is erased." : "the id is erased. Nothing was held about it.");
});

// Turns the admin routes' answers into what each view shows.

import {$, count, duration, el, legible, number, quoted, show, when} from "./page.js";

const STATES = {active: "Active", paused: "Paused", retracted: "Retracted"};
const CHOICES = {
  "none": "They have made no choice",
  "opted in": "They opted in",
  "opted out": "They opted out",
  "uncertain": "Uncertain: an older release stored an opt-out, which may have been an opt-in",
};
const PREBUNKS = {
  sent: "Sent",
  queued: "About to be sent",
  held: "Waits until the pause ends",
  uncertain: "Uncertain: they shared it, and an older release did not record whether it was sent first",
};
const ROWS_SHOWN = 100;
const STARTING = ["loading files", "starting", "joining the group", "restoring"];
const POLICIES_WITHOUT_PLANS = ["early", "delayed"];

const text = (tag, words, attributes = {}) => el(tag, {class: "text", dir: "auto", ...attributes}, words);
const note = words => el("p", {class: "facts"}, words);
const sentences = (...each) => each.filter(Boolean).join(" ");
const card = (figure, label, ...more) => el("p", {}, el("strong", {}, figure), el("b", {}, label), ...more);
const countCard = (value, one, many, ...more) => card(number(value), value === 1 ? one : many, ...more);
const state = claim => el("span", {class: `state ${claim.status}`}, STATES[claim.status]);
const head = labels => el("thead", {}, el("tr", {}, ...labels.map(label => el("th", {scope: "col"}, label))));
const claimCell = (id, title) => el("th", {scope: "row"},
  text("a", legible(id), {href: `#claim/${encodeURIComponent(id)}`}), title && text("small", title));

export function warnings(status) {
  const {answered, total} = status.shards;
  return [
    STARTING.includes(status.problem) ? "The scheduler is starting up. This page will fill in when it is ready."
      : status.problem && `The scheduler is not working normally here: ${status.problem}.`,
    answered.length && !status.complete && `This page covers only ${answered.length} of the ${total} shards (parts) of your
      audience, so its counts of people and prebunks, and the cap, are too low. A change that you make here still reaches everyone.`,
    status.shadow && "This is a rehearsal in shadow: every prebunk is marked to be shown to nobody.",
    status.paused && $("now-view").hidden && "Everything is paused. Resume it under Now.",
  ];
}

/** Label a button that pauses and resumes. `turnedAt` is when it changed under a reader who had not pressed it. */
function showSwitch(button, isPaused, what) {
  const label = `${isPaused ? "Resume" : "Pause"} ${what}`;
  if (button.textContent !== label) button.turnedAt = button.textContent && !button.ariaDisabled ? Date.now() : 0;
  show(button, label);
}

function showMode(name, colour, facts) {
  show($("mode"), name);
  $("mode").className = colour;
  show($("mode-facts"), facts);
}

export const notConnected = () => showMode("Not connected", "failing");

function backlog(status) {
  if (!status.behind) return status.problem ? "It may be behind." : "Up to date.";
  const minutes = status.read_until ? Math.floor((new Date(status.present) - new Date(status.read_until)) / 60_000) : 0;
  const time = minutes < 1 ? "" : `, or ${minutes < 120 ? count(minutes, "minute") : count(Math.round(minutes / 60), "hour")}`;
  return `Behind by about ${count(status.behind, "event")}${time}.`;
}

function capCard({used, pushes, window_seconds}) {
  return card(`${Math.floor(100 * used / pushes)}%`, "of the cap is used now",
    el("meter", {max: pushes, value: used, high: 0.9 * pushes, optimum: 0, "aria-label": "The cap"}),
    `${number(used)} of ${count(pushes, "push", "pushes")}. It starts afresh every ${duration(window_seconds)}.`);
}

export function now(status) {
  const hour = status.last_hour, isServing = status.shards.answered.length > 0;
  const mode = status.paused ? ["Paused", "waiting"]
    : STARTING.includes(status.problem) ? ["Starting", "waiting"]
    : status.problem ? ["Not working normally", "failing"]
    : status.shadow ? ["In shadow", "waiting"] : ["Live", "sending"];
  if (!isServing) showMode("Not sending from here", "waiting");
  else showMode(...mode, sentences(
    status.paused && `Nothing has been sent since ${when(status.paused_since)}. Shares are still being read.`,
    backlog(status),
    status.owed && `About ${count(status.owed, "prebunk waits", "prebunks wait")} to go out.`,
    status.ramping && !status.paused && "Prebunks that fell due in a pause are going out gradually.",
    status.paused_claims && `${count(status.paused_claims, "claim is", "claims are")} paused separately.`));
  // A process that serves nobody has no figures, but on Kafka it can still pause the others.
  $("now-body").hidden = !isServing;
  $("switch-all").hidden = false;
  showSwitch($("switch-all"), status.paused, "everything");
  show($("now-cards"),
    countCard(hour.shares, "share", "shares", "of false claims"),
    countCard(hour.pushes, "push", "pushes", "sent with a notification"),
    countCard(hour.silent, "silent prebunk", "silent prebunks", "sent without one"),
    status.cap ? capCard(status.cap) : card("No cap", "on all pushes together"));
  show($("now-note"), sentences(
    Date.now() - new Date(status.serving_since) < 3_600_000 && `These counts go back only to ${when(status.serving_since)}, when the scheduler started.`,
    status.daily_cap !== null && `Each person gets at most ${count(status.daily_cap, "push", "pushes")} a day.`));
  show($("footnote"), sentences(
    status.clock === "event" && status.active_claims && `This scheduler goes by the dates of the shares, as in a replay.
      For claims and people, “now” is ${when(status.present)}.`,
    !status.stores && "This scheduler stores nothing, so a restart undoes every change that is made here."));
}

function chart(shares) {
  const top = Math.max(...shares, 1), half = shares.length / 2;
  const bar = (value, place) => `M${place} 100h.8v${value ? -Math.max(100 * value / top, 4) : 0}h-.8z`;
  const bars = shares.map(bar), label = `Shares in the last two hours, at most ${number(Math.max(...shares))} in five minutes`;
  return el("svg", {viewBox: `0 0 ${shares.length} 100`, preserveAspectRatio: "none", role: "img", "aria-label": label},
    el("path", {class: "earlier", d: bars.slice(0, half).join("")}), el("path", {d: bars.slice(half).join("")}));
}

export function claimTable(parent, claims, ifEmpty) {
  const labels = ["Claim", "Shares, last two hours", "Last hour", "Reach", "Harm", "Status"];
  const row = claim => el("tr", {"data-key": claim.claim},
    claimCell(claim.claim, claim.title),
    ...[
      [chart(claim.shares)],
      [claim.status === "retracted" ? "Not counted" : number(claim.recent_shares), claim.rising && el("small", {class: "rising"}, "▲ rising")],
      [number(claim.prebunked + claim.pending)],
      [number(claim.harm)],
      [state(claim)],
    ].map((cell, place) => el("td", {"data-label": labels[place + 1]}, ...cell)));
  const table = el("table", {class: "claims"}, head(labels), el("tbody", {}, ...claims.map(row)));
  show(parent, claims.length ? table : note(ifEmpty));
}

function link(address) {
  const isWeb = /^https?:\/\//i.test(address);
  return isWeb ? text("a", address, {href: address, target: "_blank", rel: "noopener noreferrer"}) : text("p", address);
}

export function languageName(tag) {
  try {
    return `${new Intl.DisplayNames("en", {type: "language"}).of(tag.replaceAll("_", "-"))} (${tag})`;
  } catch {
    return tag || "no particular language";
  }
}

/** The first of a claim's contents is for people whose own language has none. */
function prebunk(content, place, all) {
  const lang = {lang: content.language ?? ""}, name = languageName(content.language);
  return el("article", {class: "panel", "data-key": content.language ?? ""},
    el("p", {class: "kicker text"}, name, place === 0 && all.length > 1 && el("small", {}, "Also for people with any other language")),
    // Alone above a true headline, "False" would seem to be about the headline.
    content.verdict && el("p", {class: "verdict"}, "Verdict on the claim: ", text("b", content.verdict, lang)),
    content.title && text("h3", content.title, lang),
    content.text && text("p", content.text, lang),
    content.link && link(content.link),
    el("button", {"data-place": place, "aria-label": `Correct the words: ${name}`}, "Correct the words"));
}

export function claim(claim) {
  const isRetracted = claim.status === "retracted", isEstimated = claim.status === "active" && claim.pending !== null;
  show($("claim-facts"), state(claim), " ", isRetracted ? "Its prebunk is never sent again." : `Harm ${number(claim.harm)}`,
    claim.held && ` · ${count(claim.held, "person gets", "people get")} the prebunk when the pause ends`);
  showSwitch($("switch-claim"), claim.own_pause, "this claim");
  for (const id of ["switch-claim", "retract", "editing", "claim-chart"]) $(id).hidden = isRetracted;
  show($("claim-cards"),  // A retracted claim's shares are not kept.
    !isRetracted && countCard(claim.recent_shares, "share in the last hour", "shares in the last hour",
      `${number(claim.earlier_shares)} in the hour before`),
    !isRetracted && countCard(claim.sharers, "person has shared it", "people have shared it"),
    countCard(claim.prebunked, "has the prebunk", "have the prebunk"),
    !isRetracted && card(isEstimated ? number(claim.pending) : "–", "may be reached next",
      isEstimated ? "with no prebunk yet" : claim.status === "paused" ? "Not estimated in a pause" : "This scheduler makes no estimates"));
  show($("claim-chart"),
    el("small", {}, `Shares in each five minutes. The highest bar is ${number(Math.max(...claim.shares))}.`), chart(claim.shares),
    el("div", {class: "axis"}, ...["2 hours ago", "1 hour ago", "now"].map(label => el("small", {}, label))));
  const none = note("This claim has no words here. Its prebunks carry only its id.");
  show($("contents"), ...claim.contents.length ? claim.contents.map(prebunk) : [none]);
}

export function claimsShownFor(person) {
  const rows = [person.prebunks, person.pending, person.shares].flatMap(rows => rows?.slice(0, ROWS_SHOWN) ?? []);
  return [...new Set(rows.map(row => row.claim))];
}

export function lookingUp() {
  show($("person-facts"), note("Looking…"));
  $("person-head").hidden = true;
}

/** What a person's planned times leave out. */
function planCaveats(person, status) {
  const isPlanned = person.pending?.some(each => each.planned);
  return sentences(
    isPlanned && "A prebunk goes out sooner if someone they follow shares the claim.",
    isPlanned && status.cap && "These times leave out the cap on all pushes: when it is tight, a prebunk may come at another time, or silently.",
    isPlanned && status.ramping && "Prebunks are going out gradually after a pause, so some may come later than this.",
    (status.paused || status.paused_claims) && person.guarded && "A paused claim is not planned until it is resumed.");
}

/** `claims` has the title and status of the claims that the tables name. */
export function person(person, claims, status) {
  show($("person-name"), `About ${quoted(person.user)}`);
  $("person-head").hidden = false;
  $("erase").hidden = Boolean(person.erased_at);
  if (!person.known) {
    const erased = person.erased_at && `Erased on ${when(person.erased_at)}. Only that date and a scrambled form of the
      id are held, so that nothing is sent to them.`;
    const spaces = person.user !== person.user.trim() && "What you typed starts or ends with a space, which makes it another id.";
    return show($("person-facts"), note(sentences(erased || "Nothing is held about this id.", spaces)));
  }
  const byId = new Map(claims.map(claim => [claim.claim, claim]));
  const section = (title, labels, rows, cells, ifEmpty, caveats) => {
    const row = each => {
      // Without the prefix, they would seem to have shared the true headline.
      const claim = byId.get(each.claim), name = claimCell(each.claim, claim?.title && `Prebunk: ${claim.title}`);
      if (claim && claim.status !== "active") name.append(state(claim));
      return el("tr", {"data-key": each.claim}, name, ...cells(each).map((cell, place) => el("td", {"data-label": labels[place]}, cell)));
    };
    return el("div", {"data-key": title}, el("h2", {}, title),
      !rows ? note("This person is in a shard that this page does not cover. Look them up in the console of that shard.")
        : !rows.length ? note(ifEmpty) : el("table", {}, head(["Claim", ...labels]), el("tbody", {}, ...rows.slice(0, ROWS_SHOWN).map(row))),
      rows?.length > ROWS_SHOWN && note(`These are ${ROWS_SHOWN} of ${number(rows.length)}. The download has all.`),
      rows && caveats && note(caveats));
  };
  const chosen = person.choice === "opted in" ? person.opted_in_at : person.opted_out_at;
  const some = (ids, total) => total ? `${count(total, "account")}${total > ids.length ? ", such as" : ":"} ${ids.map(quoted).join(", ")}` : "Nobody";
  const facts = {
    "Gets prebunks": person.guarded ? "Yes" : person.held_out ? "No: they are in the control group" : "No",
    "Choice": CHOICES[person.choice] + (chosen && person.choice !== "uncertain" ? ` on ${when(chosen)}` : ""),
    "Language": person.language ? languageName(person.language) : "Not given",
    "Time zone": person.time_zone ?? "Not given",
    "Last prebunk": person.last_delivery ? when(person.last_delivery) : person.complete ? "None" : "Not known here",
    ...person.pushes_today !== null && {"Pushes today": number(person.pushes_today)},
    "Follows": some(person.follows, person.follow_count),
    "Followed by": some(person.followers, person.follower_count),
  };
  const chance = risk => risk > 0.99 ? "Over 99%" : risk < 0.01 ? "Under 1%" : `${Math.round(100 * risk)}%`;
  const plan = each => [chance(each.risk), each.planned ? when(each.planned) : "Only if the claim comes closer"];
  show($("person-facts"),
    el("div", {class: "panel"}, el("dl", {},
      ...Object.entries(facts).flatMap(([name, value]) => [el("dt", {}, name), el("dd", {class: "text"}, value)]))),
    section("What they were sent", ["State"], person.prebunks, each => [PREBUNKS[each.state]], "Nothing, of the claims that are remembered."),
    section("What is pending", ["Chance of seeing it", "Planned"], person.pending, plan,
      POLICIES_WITHOUT_PLANS.includes(status.policy) ? "This scheduler plans nothing ahead. It sends a prebunk in answer to a share." : "Nothing.",
      planCaveats(person, status)),
    section("What they shared", ["When"], person.shares, each => [when(each.time)], "Nothing."));
}

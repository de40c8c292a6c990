// Turns the admin routes' answers into what each view shows.

import {$, count, duration, el, number, show, when} from "./page.js";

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

const text = (tag, words, attributes = {}) => el(tag, {class: "text", dir: "auto", ...attributes}, words);
const note = words => el("p", {class: "facts"}, words);
const card = (figure, label, ...more) => el("p", {}, el("strong", {}, figure), el("b", {}, label), ...more);
const state = claim => el("span", {class: `state ${claim.status}`}, STATES[claim.status]);
const claimLink = id => text("a", id, {href: `#claim/${encodeURIComponent(id)}`});
const head = labels => el("thead", {}, el("tr", {}, ...labels.map(label => el("th", {scope: "col"}, label))));

export function warnings(status) {
  const {answered, total} = status.shards;
  return [
    status.problem && `The daemon is not working normally here: ${status.problem}.`,
    answered.length && !status.complete && `This page covers only ${answered.length} of the ${total} shards (parts)
      of your audience, so counts of people are too low. A change that you make here still reaches everyone.`,
    status.shadow && "This is a rehearsal in shadow: every prebunk is marked to be shown to nobody.",
    status.paused && $("now").hidden && "Everything is paused. Resume it under Now.",
  ];
}

export function now(status) {
  const hour = status.last_hour, isServing = status.shards.answered.length > 0;
  const mode = status.paused ? "Paused" : status.shadow ? "In shadow" : "Live";
  show($("mode"), isServing ? mode : "Not sending from here");
  show($("mode-facts"), isServing && [
    status.paused && `Nothing has been sent since ${when(status.paused_since)}. Shares are still being read.`,
    status.behind ? `Behind by about ${count(status.behind, "message")}.` : "Up to date.",
    status.owed && `About ${count(status.owed, "prebunk waits", "prebunks wait")} to go out.`,
    status.paused_claims && `${count(status.paused_claims, "claim is", "claims are")} paused separately.`,
  ].filter(Boolean).join(" "));
  $("switch-all").hidden = false;
  show($("switch-all"), status.paused ? "Resume everything" : "Pause everything");
  const perPerson = status.daily_cap !== null && `Each person gets at most ${count(status.daily_cap, "push", "pushes")} a day.`;
  const cap = status.cap;
  show($("now-cards"), ...!isServing ? [] : [
    card(number(hour.shares), "shares", "of false claims, read in the last hour"),
    card(number(hour.pushes), "pushes", "prebunks that could notify someone"),
    card(number(hour.silent), "silent prebunks", "to be shown without a notification"),
    cap ? card(`${number(cap.used)} of ${number(cap.pushes)}`, "pushes of the cap used",
      el("meter", {max: cap.pushes, value: cap.used, "aria-label": "The cap"}), `It starts afresh every ${duration(cap.window_seconds)}.`)
      : card("No cap", "on all pushes together"),
  ]);
  const isYoung = isServing && Date.now() - new Date(status.serving_since) < 3_600_000;
  show($("now-note"), isYoung && `These counts go back only to the start at ${when(status.serving_since)}. `, perPerson);
}

function chart(shares) {
  const top = Math.max(...shares, 1), half = shares.length / 2;
  const bar = (value, place) => `M${place} 100h.8v${value ? -Math.max(100 * value / top, 4) : 0}h-.8z`;
  const bars = shares.map(bar), label = `Shares in the last two hours, at most ${number(Math.max(...shares))} in five minutes`;
  return el("svg", {viewBox: `0 0 ${shares.length} 100`, preserveAspectRatio: "none", role: "img", "aria-label": label},
    el("path", {class: "earlier", d: bars.slice(0, half).join("")}), el("path", {d: bars.slice(half).join("")}));
}

export function claimTable(parent, claims, ifEmpty) {
  const labels = ["Claim", "Last two hours", "Last hour", "Reach", "Harm", "Status"];
  const row = claim => el("tr", {"data-key": claim.claim},
    el("th", {scope: "row"}, claimLink(claim.claim), claim.title && text("small", claim.title)),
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
    return tag || "Any language";
  }
}

function prebunk(content, place) {
  const lang = {lang: content.language ?? ""}, name = languageName(content.language);
  return el("article", {class: "panel", "data-key": content.language ?? ""},
    el("p", {class: "kicker text"}, name),
    content.verdict && text("p", content.verdict, {class: "text rising", ...lang}),
    content.title && text("h3", content.title, lang),
    content.text && text("p", content.text, lang),
    content.link && link(content.link),
    el("button", {"data-place": place, "aria-label": `Correct the words: ${name}`}, "Correct the words"));
}

export function claim(claim) {
  const isRetracted = claim.status === "retracted", isEstimated = claim.status === "active" && claim.pending !== null;
  show($("claim-facts"), state(claim), " · ", isRetracted ? "Its prebunk is never sent again." : `Harm ${number(claim.harm)}`,
    claim.held && ` · ${count(claim.held, "person gets", "people get")} the prebunk when the pause ends`);
  show($("switch-claim"), claim.own_pause ? "Resume this claim" : "Pause this claim");
  for (const id of ["switch-claim", "retract", "editing", "claim-chart"]) $(id).hidden = isRetracted;
  show($("claim-cards"),  // A retracted claim's shares are not kept.
    !isRetracted && card(number(claim.recent_shares), "shares in the last hour", `${number(claim.earlier_shares)} in the hour before`),
    !isRetracted && card(number(claim.sharers), "sharers in all"),
    card(number(claim.prebunked), "have the prebunk"),
    card(isEstimated ? number(claim.pending) : "–", "may be reached next",
      isEstimated ? "and have no prebunk yet" : "This is not being estimated"));
  show($("claim-chart"),
    el("small", {}, `Shares in each five minutes. The most is ${number(Math.max(...claim.shares))}.`), chart(claim.shares),
    el("div", {class: "axis"}, ...["2 hours ago", "1 hour ago", "now"].map(label => el("small", {}, label))));
  const none = note("This claim has no words here. Its prebunks carry only its id.");
  show($("contents"), ...claim.contents.length ? claim.contents.map(prebunk) : [none]);
}

function section(title, labels, rows, ifEmpty) {
  const row = ([id, ...cells]) => el("tr", {"data-key": id},
    el("th", {scope: "row"}, claimLink(id)), ...cells.map(cell => el("td", {}, cell)));
  const elsewhere = note("This person is in a shard that this page does not cover. Ask the process that serves it.");
  return el("div", {"data-key": title}, el("h2", {}, title),
    !rows ? elsewhere : !rows.length ? note(ifEmpty)
      : el("table", {}, head(labels), el("tbody", {}, ...rows.slice(0, ROWS_SHOWN).map(row))),
    rows?.length > ROWS_SHOWN && note(`These are ${ROWS_SHOWN} of ${number(rows.length)}. The download has all.`));
}

export function person(person) {
  const title = el("h2", {}, "About ", text("span", person.user));
  $("person-actions").hidden = false;
  $("erase").hidden = Boolean(person.erased_at);
  if (!person.known) {
    const erased = person.erased_at && `Erased on ${when(person.erased_at)}. Only that date and a scrambled form of the
      id are held, so that nothing is sent to them.`;
    return show($("person-facts"), title, note(erased || "Nothing is held about this id."));
  }
  const chosen = person.choice === "opted in" ? person.opted_in_at : person.opted_out_at;
  const some = (ids, total) => total ? `${count(total, "account")}${total > ids.length ? ", such as" : ":"} ${ids.join(", ")}` : "Nobody";
  const facts = {
    "Gets prebunks": person.guarded ? "Yes" : person.held_out ? "No: they are in the control group" : "No",
    "Choice": CHOICES[person.choice] + (chosen && person.choice !== "uncertain" ? ` on ${when(chosen)}` : ""),
    "Language": person.language ? languageName(person.language) : "Not given",
    "Time zone": person.time_zone ?? "Not given",
    "Last prebunk": person.last_delivery ? when(person.last_delivery) : person.complete ? "None" : "Not known here",
    "Follows": some(person.follows, person.follow_count),
    "Followed by": some(person.followers, person.follower_count),
  };
  const pending = each => [each.claim, `${Math.round(100 * each.risk)}%`, each.planned ? when(each.planned) : "Not yet"];
  show($("person-facts"), title,
    el("div", {class: "panel"}, el("dl", {},
      ...Object.entries(facts).flatMap(([name, value]) => [el("dt", {}, name), el("dd", {class: "text"}, value)]))),
    section("What they were sent", ["Claim", "Prebunk"],
      person.prebunks?.map(each => [each.claim, PREBUNKS[each.state]]), "Nothing, of the claims that are remembered."),
    section("What is pending", ["Claim", "Chance of seeing it", "Planned"], person.pending?.map(pending), "Nothing."),
    section("What they shared", ["Claim", "When"], person.shares.map(each => [each.claim, when(each.time)]), "Nothing."));
}

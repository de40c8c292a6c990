// Builds and updates the page. Strings only ever become text nodes, so no id or prebunk can be markup.

const DONE_SHOWN_MS = 30_000, LONGEST_QUOTE = 80;

export const $ = id => document.getElementById(id);
export const number = value => value >= 1e15 ? String(value) : value.toLocaleString("en", value < 1 ? {maximumSignificantDigits: 3} : {});
export const count = (value, one, many = `${one}s`) => `${number(value)} ${value === 1 ? one : many}`;
export const when = time => new Date(time).toLocaleString("en-GB", {
  day: "numeric", month: "short", year: "numeric", hour: "2-digit", minute: "2-digit", timeZoneName: "short",
});

/** An id, with what cannot be seen spelled out. Otherwise one id could pass for another. */
export const legible = id => id
  .replace(/^ +| +$/g, spaces => "␣".repeat(spaces.length))
  .replace(/[\p{Cc}\u200b\u202a-\u202e\u2066-\u2069\ufeff]/gu, each => `[U+${each.charCodeAt().toString(16).toUpperCase().padStart(4, "0")}]`);

/** An id for use in a sentence. A long one loses its middle, since addresses differ at their ends. */
export function quoted(id) {
  const letters = [...legible(id)];
  if (letters.length > LONGEST_QUOTE) letters.splice(LONGEST_QUOTE / 2, letters.length - LONGEST_QUOTE, "…");
  return `“${letters.join("")}”`;
}

export function duration(seconds) {
  const units = [["day", 86_400], ["hour", 3_600], ["minute", 60]];
  const [unit, length] = units.find(([, length]) => seconds % length === 0) ?? ["second", 1];
  return seconds === length ? unit : count(seconds / length, unit);
}

export function el(tag, attributes = {}, ...children) {
  const isDrawn = tag === "svg" || tag === "path";
  const node = isDrawn ? document.createElementNS("http://www.w3.org/2000/svg", tag) : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children.filter(Boolean));
  return node;
}

/** Make `parent` hold these children. What is unchanged stays, and so do the focus, selection and scroll. */
export function show(parent, ...children) {
  patch(parent, [...el("div", {}, ...children).childNodes]);
}

function patch(parent, wanted) {
  const keyOf = (node, place) => `${node.nodeName} ${node.dataset?.key ?? place}`;
  const old = new Map([...parent.childNodes].map((node, place) => [keyOf(node, place), node]));
  const nodes = wanted.map((node, place) => updated(old.get(keyOf(node, place)), node));
  const kept = new Set(nodes);
  for (const node of [...parent.childNodes]) if (!kept.has(node)) node.remove();
  // Moving a node drops its focus and selection, so the others move around the one that the reader is using.
  const used = getSelection().isCollapsed ? document.activeElement : getSelection().anchorNode;
  let next = null;
  for (const node of nodes.reverse()) {
    if (node.parentNode !== parent || (node.nextSibling !== next && !node.contains(used))) parent.insertBefore(node, next);
    next = node;
  }
}

function updated(old, wanted) {
  if (!old || old.isEqualNode(wanted)) return old ?? wanted;
  if (old.nodeType === Node.TEXT_NODE) return wanted;
  for (const {name} of [...old.attributes]) if (!wanted.hasAttribute(name)) old.removeAttribute(name);
  for (const {name, value} of wanted.attributes) old.setAttribute(name, value);
  patch(old, [...wanted.childNodes]);
  return old;
}

/** Remove the messages about actions that have ended. Those that still wait stay. */
export function clearNotices() {
  for (const old of $("notices").querySelectorAll(".done, .failed")) old.remove();
}

/** Add a message about an action. Returns the functions that update it and end it. */
export function notice(first = "") {
  for (const old of $("notices").querySelectorAll(".done")) old.remove();
  const words = el("span", {}, first), close = el("button", {class: "quiet"}, "Close"), line = el("p", {}, words, close);
  const remove = () => {
    if (document.activeElement === close) document.querySelector("section:not([hidden]) h1").focus({preventScroll: true});
    line.remove();
  };
  const end = (outcome, text) => {
    show(words, text);
    line.className = outcome;
    if (!line.isConnected) $("notices").append(line);
  };
  close.onclick = remove;
  $("notices").append(line);
  return {
    say: text => show(words, text),
    fail: (text = first) => end("failed", text),
    done(text) {
      end("done", text);
      setTimeout(remove, DONE_SHOWN_MS);  // "Everything is paused" must not outlast the pause.
    },
  };
}

export function confirmed(title, text, verb) {
  show($("question-title"), title);
  show($("question-text"), text);
  show($("yes"), verb);
  const dialog = $("question");
  dialog.returnValue = "no";
  for (const answer of ["yes", "no"]) $(answer).onclick = () => dialog.close(answer);
  dialog.showModal();
  return new Promise(resolve => dialog.onclose = () => resolve(dialog.returnValue === "yes"));
}

/** A spreadsheet would run a cell that starts like a formula, so such a cell gets an apostrophe first. */
export const csvCell = text => `"${text.replace(/^(?=\s*[-=+@＝＋－＠]|['\t\r\n])/, "'").replaceAll('"', '""')}"`;

export function download(name, extension, type, parts) {
  const href = URL.createObjectURL(new Blob(parts, {type}));
  el("a", {href, download: `${[...name.replace(/[^\p{L}\p{M}\p{N}-]+/gu, "_")].slice(0, 60).join("")}.${extension}`}).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}

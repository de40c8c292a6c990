// Builds and updates the page. Strings only ever become text nodes, so no id or prebunk can be markup.

export const $ = id => document.getElementById(id);
export const number = value => value.toLocaleString("en", value < 1 ? {maximumSignificantDigits: 3} : {});
export const count = (value, one, many = `${one}s`) => `${number(value)} ${value === 1 ? one : many}`;
export const when = time => new Date(time).toLocaleString("en-GB", {
  day: "numeric", month: "short", year: "numeric", hour: "2-digit", minute: "2-digit", timeZoneName: "short",
});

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
  const focused = document.activeElement;
  patch(parent, [...el("div", {}, ...children).childNodes]);
  if (focused !== document.activeElement && focused?.isConnected) focused.focus({preventScroll: true});
}

function patch(parent, wanted) {
  const keyOf = (node, place) => `${node.nodeName} ${node.dataset?.key ?? place}`;
  const old = new Map([...parent.childNodes].map((node, place) => [keyOf(node, place), node]));
  const nodes = wanted.map((node, place) => updated(old.get(keyOf(node, place)), node));
  const kept = new Set(nodes);
  for (const node of [...parent.childNodes]) if (!kept.has(node)) node.remove();
  nodes.forEach((node, place) => {
    if (parent.childNodes[place] !== node) parent.insertBefore(node, parent.childNodes[place] ?? null);
  });
}

function updated(old, wanted) {
  if (!old || old.isEqualNode(wanted)) return old ?? wanted;
  if (old.nodeType === Node.TEXT_NODE) return wanted;
  for (const {name} of [...old.attributes]) if (!wanted.hasAttribute(name)) old.removeAttribute(name);
  for (const {name, value} of wanted.attributes) old.setAttribute(name, value);
  patch(old, [...wanted.childNodes]);
  return old;
}

/** Add a message about an action. Returns a function that changes it, or with `isOver` ends it. */
export function notice(text) {
  for (const old of $("notices").querySelectorAll(".over")) old.remove();
  const words = el("span", {}, text), close = el("button", {class: "quiet"}, "Close"), line = el("p", {}, words, close);
  close.onclick = () => line.remove();
  $("notices").append(line);
  return (text, isOver = true) => {
    show(words, text);
    line.classList.toggle("over", isOver);
    if (isOver && !line.isConnected) $("notices").append(line);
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
  el("a", {href, download: `${name.replace(/[^\w-]+/g, "_").slice(0, 80)}.${extension}`}).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}

// This module builds the page's elements. Strings become only text nodes and attribute values, and are never
// parsed as markup.

import { shortName, withNames } from "./names.js";

export const byId = (id) => document.getElementById(id);

function fill(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (value !== undefined) node.setAttribute(name, value);
  }
  node.append(...present(children));
  return node;
}

const present = (children) => children.flat(Infinity).filter(Boolean);

export const html = (tag, attributes = {}, ...children) => fill(document.createElement(tag), attributes, children);

export const svg = (tag, attributes = {}, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

// show replaces a node's children. It changes only the nodes that differ, so that an update preserves focus,
// selection and scroll position.
export function show(parent, ...children) {
  const wanted = present(children).map((child) => (child instanceof Node ? child : new Text(child)));
  const existing = [...parent.childNodes];
  wanted.forEach((node, i) => (existing[i] ? patch(existing[i], node) : parent.append(node)));
  existing.slice(wanted.length).forEach((node) => node.remove());
}

function patch(old, wanted) {
  if (old.isEqualNode(wanted)) return;
  if (old instanceof Text || old.nodeName !== wanted.nodeName) return old.replaceWith(wanted);
  for (const name of old.getAttributeNames()) {
    if (!wanted.hasAttribute(name)) old.removeAttribute(name);
  }
  for (const { name, value } of wanted.attributes) old.setAttribute(name, value);
  show(old, ...wanted.childNodes);
}

// onAction handles clicks on every element that has a data-NAME attribute, including elements that are added
// later.
export function onAction(name, handle) {
  document.addEventListener("click", ({ target }) => {
    const source = target.closest(`[data-${name}]`);
    if (source) handle(source.dataset[name]);
  });
}

const tones = {
  good: ["active", "admitted", "joined", "restored", "cleared", "unblocked", "live"],
  warn: ["at-risk", "policed", "limited", "warning", "join-refused", "blocked", "bridged", "discovering", "standby"],
  bad: ["degraded", "refused", "broken", "dropped", "late", "store-failed", "offline"],
};

export const toneOf = (word) => Object.keys(tones).find((tone) => tones[tone].includes(word)) ?? "plain";

export const pill = (word) => html("span", { class: `pill ${toneOf(word)}` }, word);

export const note = (text) => html("p", { class: "note" }, text);

export const callout = (tone, text) => text && html("p", { class: `callout ${tone}` }, withNames(text));

// legend explains marks. Each key is [the mark's CSS classes, its meaning].
export const legend = (keys) => html("p", { class: "legend" }, keys.map(([kind, text]) => html("span", {}, html("i", { class: `key ${kind}` }), text)));

// hostName shows a host's name, followed by its address in small print.
export const hostName = (address) => [shortName(address), shortName(address) !== address && html("small", {}, ` ${address}`)];

export const cell = (...children) => html("td", {}, children);

export const figure = (text) => html("td", { class: "figure" }, text);

// table builds a table. A heading that starts with ">" is aligned to the right.
export function table(headings, rows) {
  const heading = (text) => html("th", { scope: "col", class: text[0] === ">" ? "figure" : undefined }, text.replace(/^>/, ""));
  return html("table", {}, html("thead", {}, html("tr", {}, headings.map(heading))), html("tbody", {}, rows));
}

// gauge draws a horizontal bar whose scale runs from 0 to whole. Each span is [CSS class, from, to].
export function gauge(label, whole, spans) {
  const percent = (value) => `${Math.min(100, (100 * value) / (whole || 1)).toFixed(2)}%`;
  const span = ([kind, from, to]) => svg("rect", { class: kind, x: percent(Math.min(from, whole - whole / 50)), width: percent(Math.max(to - from, whole / 50)), height: "100%", rx: 2 });
  return svg("svg", { class: "gauge", role: "img", "aria-label": label }, svg("title", {}, label), spans.filter(([, , to]) => to > 0).map(span));
}

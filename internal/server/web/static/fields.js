// This module converts between the form's fields and the API's requests and changes.

import { call } from "./api.js";
import { byId, html, show } from "./dom.js";
import { namedAddresses, shortName } from "./names.js";

const form = byId("request");
export const field = (name) => form.elements.namedItem(name);
const text = (name) => field(name).value.trim();
const list = (name) => text(name).split(/[\s,;]+/).filter(Boolean);
const quantities = ["rate_bps", "burst_bytes", "max_delay_us", "max_skew_us"];
// A change cannot alter these.
const fixed = ["name", "source", "group", "vlan"];

// readTerms returns the fields that both a request and a change have.
async function readTerms() {
  const typed = quantities.filter((name) => field(name).required || text(name)).map((name) => [name, text(name)]);
  const { values, faults } = await call("GET", `page/quantities?${new URLSearchParams(typed)}`);
  const faulty = quantities.find((name) => faults[name]);
  if (faulty) {
    field(faulty).setAttribute("aria-invalid", true);
    field(faulty).focus();
    throw new Error(`${field(faulty).labels[0].textContent.trim()}: ${faults[faulty]}`);
  }
  return {
    ...values, priority: Number(text("priority")), open: field("open").checked, preempt: field("preempt").checked,
    hold: text("hold"), budgets: text("budgets"), join_from: list("join_from"), join_ports: list("join_ports"),
  };
}

export async function readRequest() {
  return { name: text("name"), source: text("source"), group: text("group"), vlan: Number(text("vlan")), receivers: list("receivers"), ...(await readTerms()) };
}

// termsOf returns a session's terms, with the keys that the API leaves out.
const termsOf = (session) => ({ receivers: [], priority: 0, open: false, preempt: false, budgets: "default", join_from: [], join_ports: [], ...session });

// readChange returns only what differs from the session that the form was filled from, so that it does not undo
// what someone else has changed since.
export async function readChange(session) {
  const old = termsOf(session);
  const terms = await readTerms();
  const change = Object.fromEntries(Object.entries(terms).filter(([name, value]) => String(value) !== String(old[name])));
  if (old.max_skew_us !== undefined && terms.max_skew_us === undefined) change.no_max_skew = true;
  const typed = list("receivers");
  const means = (word, address) => word === address || word === shortName(address);
  const added = typed.filter((word) => !old.receivers.some((address) => means(word, address)));
  const removed = old.receivers.filter((address) => !typed.some((word) => means(word, address)));
  if (added.length) change.add_receivers = added;
  if (removed.length) change.remove_receivers = removed;
  return change;
}

// fill puts a session's exact terms in the form. With no session, it empties the form.
export function fill(session) {
  form.reset();
  for (const input of form.elements) input.removeAttribute("aria-invalid");
  for (const name of fixed) field(name).disabled = Boolean(session);
  if (!session) return;
  const terms = termsOf(session);
  const millis = (micros) => (micros === undefined ? "" : `${micros / 1000}ms`);
  const texts = {
    name: terms.name, source: shortName(terms.source), group: terms.group, vlan: terms.vlan ?? "", receivers: terms.receivers.map(shortName).join(", "),
    rate_bps: `${terms.rate_bps / 1000}kbit`, burst_bytes: `${terms.burst_bytes}B`, max_delay_us: millis(terms.max_delay_us), max_skew_us: millis(terms.max_skew_us),
    priority: terms.priority, hold: terms.hold, budgets: terms.budgets, join_from: terms.join_from.join(", "), join_ports: terms.join_ports.join(", "),
  };
  for (const [name, value] of Object.entries(texts)) field(name).value = value;
  for (const name of ["open", "preempt"]) field(name).checked = terms[name];
}

let addresses = [];

// suggestHosts offers the named hosts, and those that the network has found.
export function suggestHosts(found) {
  addresses = [...new Set([...namedAddresses(), ...found.map((host) => host.address)])];
  show(byId("hosts"), addresses.map((address) => html("option", { value: shortName(address), label: address })));
  suggestReceivers();
}

// A browser completes a field's whole text, so each suggestion repeats the receivers before the one being typed.
function suggestReceivers() {
  const before = field("receivers").value.replace(/[^\s,;]*$/, "");
  const taken = new Set(before.split(/[\s,;]+/));
  const free = addresses.filter((address) => !taken.has(address) && !taken.has(shortName(address)));
  show(byId("next-receivers"), free.map((address) => html("option", { value: before + shortName(address), label: address })));
}

field("receivers").addEventListener("input", suggestReceivers);

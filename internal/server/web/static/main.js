// This module keeps the page's state up to date, and connects the other modules.

import { call, sessionPath } from "./api.js";
import { byId, html, onAction, show, toneOf } from "./dom.js";
import { showEvents } from "./events.js";
import { showFaults } from "./faults.js";
import { suggestHosts } from "./fields.js";
import { fold } from "./filter.js";
import { edit, startForm, stopEditing, tell } from "./form.js";
import { arrange, centreOn, showMap } from "./map.js";
import { setNames } from "./names.js";
import { Network } from "./network.js";
import { showSession } from "./session.js";
import { showSessions } from "./sessions.js";
import { showSwitch } from "./switch.js";
import { count } from "./units.js";

// The server sends no event when a measurement changes, so the page polls. Both intervals are in
// milliseconds.
const pollInterval = 2000;
const leastInterval = 250;
const keptEvents = 4096;

const state = {
  network: new Network({}),
  sessions: [],
  events: [],
  history: undefined,
  chosen: new URLSearchParams(location.hash.slice(1)).get("session"),
  plan: undefined,
  inspected: "",
};

const sleep = (millis) => new Promise((resolve) => setTimeout(resolve, millis));

function update(changes) {
  const { network, sessions, chosen, plan, inspected } = Object.assign(state, changes);
  const session = plan ?? sessions.find(({ name }) => name === chosen);
  showSessions(sessions, plan ? undefined : chosen);
  showSession(session, state);
  showEvents(state.events);
  showFaults(network);
  showSwitch(network, inspected);
  showMap(network, session, inspected);
}

function choose(name) {
  history.replaceState(null, "", name ? `#${new URLSearchParams({ session: name })}` : location.pathname);
  update({ chosen: name, plan: undefined });
  wake();
}

function showConnection(word, fault) {
  byId("connection").className = `pill ${toneOf(word)}`;
  show(byId("connection"), word);
  show(byId("trouble"), fault);
  byId("trouble").hidden = !fault;
  document.body.classList.toggle("stale", Boolean(fault));
}

// readHistory returns nothing for a session that has just been removed.
async function readHistory(name) {
  try {
    return { name, ...(await call("GET", `${sessionPath(name)}/history`)) };
  } catch (error) {
    if (error.status !== 404) throw error;
  }
}

async function refresh() {
  const [topology, { sessions }, { hosts }] = await Promise.all(["topology", "sessions", "hosts"].map((route) => call("GET", `v1/${route}`)));
  const network = new Network(topology);
  setNames(hosts);
  await arrange(network);
  // If the user has not chosen a session yet, show the first one.
  update({ network, sessions, chosen: state.chosen ?? sessions[0]?.name });
  show(byId("switches"), [...network.switches.keys()].map((value) => html("option", { value })));
  suggestHosts(network.hosts);
  const cables = network.cables.filter((cable) => !cable.since);
  show(byId("summary"), [count(topology.switches.length, "switch", "switches"), count(cables.length, "cable"), count(sessions.length, "session")].join(" · "));
  showConnection(network.settled ? "live" : "discovering");
  if (sessions.some(({ name }) => name === state.chosen)) update({ history: await readHistory(state.chosen) });
}

let wake = () => {};

async function poll() {
  for (;;) {
    const woken = new Promise((resolve) => (wake = resolve));
    try {
      if (!document.hidden) await refresh();
    } catch (error) {
      showConnection(error.status === 503 ? "standby" : "offline", error.status ? error.message : "modacast does not answer. Trying again.");
    }
    await Promise.all([sleep(leastInterval), Promise.race([woken, sleep(pollInterval)])]);
  }
}

// follow long-polls for events. After a failure or a server restart it reloads the whole list, because the
// event numbers may have started again.
async function follow() {
  let events, started;
  for (;;) {
    try {
      const list = await call("GET", events ? `v1/events?wait=true&after=${events.at(-1)?.number ?? 0}` : "v1/events");
      events = events && list.started !== started ? undefined : [...(events ?? []), ...list.events].slice(-keptEvents);
      started = list.started;
      if (events) update({ events });
      wake();
      await sleep(leastInterval);
    } catch {
      events = undefined;
      await sleep(pollInterval);
    }
  }
}

const removal = byId("removal");

function askToRemove(name) {
  show(byId("removal-title"), `Remove ${name}?`);
  removal.dataset.name = name;
  removal.returnValue = "";
  removal.showModal();
}

// The close event is delivered some time after the dialog closes, so the dialog may already be open again.
removal.addEventListener("close", () => {
  if (removal.open || removal.returnValue !== "remove") return;
  removal.returnValue = "";
  remove(removal.dataset.name);
});

async function remove(name) {
  try {
    const { unconfirmed } = await call("DELETE", sessionPath(name));
    stopEditing(name);
    tell(unconfirmed ? "warn" : "good", `Removed ${name}`, unconfirmed && html("p", {}, `Its rules stay on ${unconfirmed.join(", ")} until they answer again.`));
    byId("session").focus();
    choose("");
  } catch (error) {
    tell("bad", `${name} was not removed`, html("p", {}, error.message));
  }
  wake();
}

onAction("choose", (name) => choose(name === state.chosen && !state.plan ? "" : name));
onAction("remove", askToRemove);
onAction("edit", (name) => edit(state.sessions.find((session) => session.name === name)));
onAction("inspect", (inspected) => {
  const inPanel = byId("switch").contains(document.activeElement);
  update({ inspected });
  if (inPanel) (byId("switch").querySelector("button") ?? byId("find")).focus();
});

byId("sessions").addEventListener("keydown", (event) => {
  const { target, currentTarget: list } = event;
  const next = { ArrowDown: target.nextSibling, ArrowUp: target.previousSibling, Home: list.firstChild, End: list.lastChild }[event.key];
  if (!next) return;
  event.preventDefault();
  next.focus();
  choose(next.dataset.choose);
});

byId("find").addEventListener("change", ({ target }) => {
  const names = [...state.network.switches.keys()];
  const wanted = fold(target.value);
  const found = wanted && (names.find((name) => fold(name) === wanted) ?? names.find((name) => fold(name).includes(wanted)));
  target.setAttribute("aria-invalid", found === undefined);
  update({ inspected: found ?? "" });
  centreOn(found);
});

for (const id of ["session-filter", "event-filter"]) byId(id).addEventListener("input", () => update({}));
document.addEventListener("visibilitychange", () => wake());
startForm({
  onPlan: (plan) => update({ plan }),
  onSaved(session) {
    // Insert the session in the order that the API uses. Otherwise the list would jump at the next refresh.
    state.sessions = [...state.sessions.filter(({ name }) => name !== session.name), session].sort((a, b) => (a.name < b.name ? -1 : 1));
    choose(session.name);
  },
});
update({});
poll();
follow();

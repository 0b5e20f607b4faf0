// This module draws the list of sessions.

import { byId, html, note, pill, show } from "./dom.js";
import { filtered } from "./filter.js";
import { fullName } from "./names.js";
import { count, rate } from "./units.js";

// stateOf returns a session's status. For an active session with a problem, it returns the worst problem.
export function stateOf({ status, meter, links, warnings }) {
  if (status !== "active") return status;
  return (meter.short && "policed") || links.find((link) => link.alarm)?.alarm || (warnings.length ? "warning" : status);
}

const textsOf = (session) => [session.name, session.status, stateOf(session), session.group, session.policy,
  fullName(session.source), session.windows.map((window) => fullName(window.receiver))];

const hasProblem = (session) => !["active", "installing", "removing"].includes(stateOf(session));

// showSessions draws the sessions that pass the filter. The whole list is one stop for the Tab key, however
// long it is.
export function showSessions(all, chosen) {
  const sessions = filtered("session-filter", all, textsOf, hasProblem);
  const stop = sessions.find((session) => session.name === chosen) ?? sessions[0];
  const item = (session) =>
    html("button", { "data-choose": session.name, "aria-pressed": session.name === chosen, tabindex: session === stop ? 0 : -1 },
      html("strong", {}, session.name), html("small", {}, `${rate(session.rate_bps)} to ${count(session.windows.length, "host")}`), pill(stateOf(session)));
  show(byId("sessions"), sessions.length ? sessions.map(item) : note(all.length ? "No session passes the filter." : "None yet."));
  show(byId("session-count"), sessions.length < all.length && `${sessions.length} of ${all.length}`);
}

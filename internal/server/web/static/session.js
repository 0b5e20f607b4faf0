// This module draws the panel of the chosen session.

import { byId, callout, cell, figure, gauge, html, legend, note, pill, show, table } from "./dom.js";
import { plots } from "./history.js";
import { fullName, shortName } from "./names.js";
import { receivers } from "./receivers.js";
import { stateOf } from "./sessions.js";
import { count, millis, percent, rate, time } from "./units.js";

export function showSession(session, { network, history, events }) {
  if (!session) return show(byId("session"), html("h2", {}, "Session"), note("Choose or preview a session to see its delays, history and tree."));
  const { meter } = session;
  const planned = session.status === "planned";
  const claim = session.status === "degraded" ? "as budgeted" : "at most";
  const terms = [
    session.vlan && `VLAN ${session.vlan}`, rate(session.rate_bps), `burst ${count(session.burst_bytes, "byte")}`,
    session.priority && `priority ${session.priority}`, session.open && "open to joins", session.held && "held",
    session.budget_rule === "additive" && "budgets add up", session.policy && `policy ${session.policy}`,
  ];
  const counts = [count(meter.packets, "packet"), `${meter.policed.toLocaleString("en")} policed`, session.held && `${session.late ?? 0} late`];
  // A fault that a receiver's row gives is not repeated above it.
  const explained = session.windows.some(({ reason }) => reason?.includes(session.reason));
  show(byId("session"),
    html("div", { class: "bar" }, html("h2", { class: "name" }, session.name), pill(stateOf(session)),
      !planned && [html("button", { "data-edit": session.name }, "Edit"), html("button", { "data-remove": session.name, class: "danger" }, "Remove")]),
    html("p", {}, `${fullName(session.source)} → ${session.group}`),
    note(terms.filter(Boolean).join(" · ")),
    html("div", {}, callout("bad", !explained && session.reason), callout("warn", shortage(session))),
    html("div", {}, receivers(session, network)),
    html("div", {}, !planned && plots(session, history?.name === session.name ? history : undefined, events)),
    html("div", {}, (session.warnings ?? []).map((warning) => callout("warn", warning))),
    html("div", { class: "bounds" }, bound(`Delay ${claim}`, session.delay_us, session.max_delay_us), bound(`Skew ${claim}`, session.skew_us, session.max_skew_us)),
    session.breakdown.receiver && breakdown(session.breakdown),
    html("h3", {}, "Links' budgets and deadlines, in ms"),
    budgets(session.links),
    legend([["bar tree", "last probe"], ["bar worst", "slowest"], ["bar band", "budget"], ["bar at-risk", "at risk"], ["bar broken", "broken"]]),
    !planned && note(`Meter at ${meter.switch}: ${counts.filter(Boolean).join(", ")}.`));
}

// shortage says which half of a policed session's token bucket is too small.
function shortage({ meter, rate_bps: declared, burst_bytes: burst }) {
  const offered = `The source offers ${rate(meter.offered_bps ?? 0)}`;
  return {
    rate: `The rate is too low, so packets are dropped. ${offered}, and ${rate(declared)} is declared.`,
    burst: `The burst is too small, so packets are dropped. ${offered}, but in bursts of over ${count(burst, "byte")}.`,
  }[meter.short];
}

function bound(name, promised, asked) {
  return html("div", {}, html("small", {}, name), html("strong", {}, time(promised)),
    html("small", {}, asked === undefined ? "no bound asked" : `bound ${time(asked)}`));
}

// breakdown draws the components of the delay bound as consecutive segments, and highlights the largest.
function breakdown(parts) {
  const names = ["distance", "allowance", "blocking", "burst", "classes", "hold"].filter((name) => `${name}_us` in parts);
  const size = (name) => Math.max(0, parts[`${name}_us`]);
  const whole = names.reduce((sum, name) => sum + size(name), 0);
  let start = 0;
  const row = (name) => {
    const from = start;
    start += size(name);
    return html("tr", {}, cell(name), figure(millis(parts[`${name}_us`])),
      cell(gauge(`${percent(size(name) / whole)} of the bound`, whole, [[name === parts.largest ? "tree" : "worst", from, start]])));
  };
  return [
    html("h3", {}, `What the delay to ${fullName(parts.receiver)} is made of, in ms`),
    table(["Part", ">Time", ">Share"], names.map(row)),
    legend([["bar tree", "largest part"], ["bar worst", "other parts"]]),
    parts.classes_us && note("“classes” is the sum of the limits of the fixed queues on the path."),
    note(`${parts.advice[0].toUpperCase()}${parts.advice.slice(1)}.`),
  ];
}

function budgets(links) {
  const whole = Math.max(...links.map((link) => link.budget_us));
  const row = (link) => {
    const probed = link.measured_us !== undefined;
    const measured = link.measured_us ?? link.delay_us;
    const label = [
      `budget ${time(link.budget_us)}`, probed ? `last probe ${time(measured)}, worst ${time(link.worst_us)}` : `${time(measured)} without queueing`,
      link.reserved_bps && `${rate(link.reserved_bps)} reserved`, link.class && `class ${link.class} is queue ${link.queue}`, link.dropped && `${link.dropped} dropped`,
    ];
    return html("tr", {}, html("td", { title: `${fullName(link.from)} → ${fullName(link.to)}` }, `${shortName(link.from)} → ${shortName(link.to)}`, link.alarm && pill(link.alarm),
      link.class && html("small", { class: "class" }, `class ${link.class}, limit ${millis(link.class_limit_us)}`)),
      figure(millis(measured)), figure(millis(link.budget_us)), figure(millis(link.deadline_us)),
      cell(gauge(label.filter(Boolean).join("; "), whole, [["band", 0, link.budget_us], ["worst", 0, link.worst_us], [link.alarm ?? "tree", 0, measured]])));
  };
  return table(["Link", ">Measured", ">Budget", ">Deadline", ">Used"], links.map(row));
}

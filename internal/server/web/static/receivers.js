// This module draws each receiver's measured delay against the session's bound.

import { cell, figure, gauge, hostName, html, legend, note, pill, table } from "./dom.js";
import { withNames } from "./names.js";
import { clock, millis, time } from "./units.js";

export function receivers(session, network) {
  const heading = html("h3", {}, "Measured delay to each receiver, in ms");
  if (!session.windows.length) return [heading, note("No host has joined.")];
  return [
    heading,
    html("div", { id: "receivers" }, table(["Receiver", ">Now", ">Worst", ">Window", `>0 to bound ${millis(session.max_delay_us)}`],
      session.windows.map((window) => row(session, window, network.failureOf(session.name, window.receiver))))),
    legend([["bar tree", "now"], ["stop ink", "worst"], ["bar band", "promised window"], ["bar failed", "over the bound"]]),
  ];
}

function row({ max_delay_us: bound }, window, failure) {
  const { receiver, status, reason, earliest_us: from, latest_us: to, held_us: held } = window;
  // A receiver that is not served may still have figures from before it failed.
  const { measured_us: now, worst_us: worst } = status === "active" ? window : { worst_us: window.worst_us };
  const delay = (micros, kind = "") => html("td", { class: `figure ${kind} ${micros > bound ? "reason bad" : ""}` }, micros === undefined ? "–" : millis(micros));
  const label = [now !== undefined && `now ${time(now)}`, worst !== undefined && `worst ${time(worst)}`, `promised ${time(from)} to ${time(to)}`,
    `bound ${time(bound)}`, held && `held to ${time(held)}`];
  const spans = [["band", from, to], [`slim ${now > bound ? "failed" : "tree"}`, 0, now], [worst > bound ? "failed" : "ink", worst, worst]];
  const explanation = [failure && `Since ${clock(failure.since)}`, withNames(reason)].filter(Boolean).join(": ");
  return [
    html("tr", {}, cell(hostName(receiver)), delay(now, "lead"), delay(worst), figure(to ? `${millis(from)}–${millis(to)}` : "–"),
      status === "active" ? cell(gauge(label.filter(Boolean).join("; "), bound, spans)) : figure(pill(status))),
    status !== "active" && explanation && html("tr", { class: "continued" }, html("td", { colspan: 5, class: "reason bad" }, explanation)),
  ];
}

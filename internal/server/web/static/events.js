// This module draws the list of events.

import { byId, cell, html, note, pill, show, toneOf } from "./dom.js";
import { filtered } from "./filter.js";
import { fullName, withNames } from "./names.js";
import { clock } from "./units.js";

const mostRows = 100;

export const describe = (event) => [withNames(event.link), event.receivers?.map(fullName).join(", "), withNames(event.text)].filter(Boolean).join(" · ");

const isProblem = (event) => ["warn", "bad"].includes(toneOf(event.kind));

// showEvents draws the latest events that pass the filter.
export function showEvents(all) {
  const events = filtered("event-filter", all, (event) => [event.kind, event.session, describe(event)], isProblem).slice(-mostRows);
  const row = (event) =>
    html("tr", {}, cell(html("time", { datetime: event.time }, clock(event.time))), cell(pill(event.kind)),
      cell(event.session && html("strong", {}, `${event.session} `), describe(event)));
  const none = all.length ? "No event passes the filter." : "Nothing has happened yet.";
  show(byId("events"), events.length ? html("table", {}, html("tbody", {}, events.toReversed().map(row))) : note(none));
  show(byId("event-count"), events.length < all.length && `${events.length} of ${all.length}`);
}

// This module draws the panel of the inspected switch.

import { byId, callout, cell, figure, gauge, hostName, html, legend, note, pill, show, table } from "./dom.js";
import { loadAt, loadOf, shareOf } from "./network.js";
import { clock, percent, rate, size, time } from "./units.js";

export function showSwitch(network, name) {
  const sw = network.switches.get(name);
  if (!sw) return show(byId("switch"));
  const ports = network.portsOf(sw);
  const hasClasses = ports.some((port) => port.classes);
  const facts = [sw.datapath_id, sw.allowance_us !== undefined && `allowance ${time(sw.allowance_us)}`];
  show(byId("switch"),
    html("div", { class: "bar" }, html("h3", { class: "name" }, sw.name), note(facts.filter(Boolean).join(" · ")), html("button", { "data-inspect": "" }, "Close")),
    callout("bad", sw.since && `It disconnected at ${clock(sw.since)}.`),
    callout("bad", sw.fault ?? sw.meter_fault),
    (sw.warnings ?? []).map((warning) => callout("warn", warning)),
    ports.filter((port) => port.blocked).map((port) => callout("warn", `${port.name} is blocked. ${port.blocked_reason}`)),
    table(["Port", "Leads to", ">Delay", ">Booked", ">Share"], ports.map((port) => [portRow(network, name, port), (port.classes ?? []).map(classRow)])),
    !sw.since && legend([["bar booked", `booked share of what may be reserved${hasClasses ? ", or of a class" : ""}`], ["bar full", "over 80%"]]));
}

// classRow shows one fixed queue, below the row of its port.
function classRow({ class: rank, queue, limit_us: limit, buffer_bytes: buffer, booked_bps: booked, booked_burst_bytes: burst, full }) {
  const facts = `class ${rank}: limit ${time(limit)}, queue ${queue} of ${size(buffer)}`;
  return html("tr", { class: "class" }, html("td", { colspan: 3 }, html("small", {}, facts)),
    figure(booked > 0 && [rate(booked), html("small", {}, ` burst ${size(burst)}`)]),
    cell(gauge(`${percent(full)} full`, 1, [[loadAt(full), 0, full]])));
}

function portRow(network, name, port) {
  const peers = network.peers(name, port.number);
  const reach = (peer) => (network.switches.has(peer.name) ? html("button", { class: "link", "data-inspect": peer.name }, peer.name) : html("div", {}, hostName(peer.name)));
  const fault = port.since ? `down since ${clock(port.since)}` : port.fault;
  return html("tr", {}, cell(port.name, port.blocked && pill("blocked"), port.bridged && pill("bridged")), cell(peers.map(reach)),
    figure(peers[0]?.delay === undefined ? "" : time(peers[0].delay)),
    fault ? html("td", { colspan: 2, class: "reason bad" }, fault) : [
      figure([rate(port.reserved_bps), html("small", {}, ` of ${rate(port.reservable_bps)}`)]),
      cell(gauge(`${percent(shareOf(port))} booked`, 1, [[loadOf(port), 0, shareOf(port)]])),
    ]);
}

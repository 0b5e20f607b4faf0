// This module lists the network's faults under the map, so that none is missed when its label does not fit.
// Each is a button that inspects the switch concerned.

import { byId, html, note, show } from "./dom.js";
import { fullName } from "./names.js";
import { clock, count } from "./units.js";

const mostButtons = 20;

export function showFaults(network) {
  const switches = [...network.switches.values()];
  const isLost = (name) => network.switches.get(name).since;
  const faults = [
    switches.filter((sw) => sw.since).map((sw) => ["bad", sw.name, `${sw.name} lost ${clock(sw.since)}`]),
    network.cables.filter(({ since, a, b }) => since && !isLost(a) && !isLost(b)).map(({ since, a, b }) => ["bad", a, `${a} – ${b} down ${clock(since)}`]),
    network.lostHosts.map((host) => ["bad", host.switch, `${fullName(host.address)} lost ${clock(host.since)}`]),
    switches.filter((sw) => sw.fault).map((sw) => ["bad", sw.name, `${sw.name} unusable`]),
    switches.flatMap((sw) => sw.ports.filter((port) => port.blocked).map((port) => ["warn", sw.name, `${port.name} blocked`])),
    switches.filter((sw) => sw.warnings).map((sw) => ["warn", sw.name, `${sw.name}: ${count(sw.warnings.length, "warning")}`]),
  ].flat();
  const button = ([tone, name, text]) => html("button", { class: `pill ${tone}`, "data-inspect": name }, text);
  show(byId("faults"), faults.slice(0, mostButtons).map(button),
    faults.length > mostButtons && note(`and ${faults.length - mostButtons} more`), !faults.length && note("No failures or warnings."));
}

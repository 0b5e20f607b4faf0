// This module decides which hosts the map shows, and where.

import { spread } from "./geometry.js";
import { shortName } from "./names.js";

// A switch's hosts take further rings when it has more than this many.
const hostsInRing = 8;

// listHosts returns the session's source and receivers, the hosts that are lost, and all others if asked.
export function listHosts(network, session, all) {
  const hosts = new Map();
  const add = (address, facts) => hosts.set(address, { address, role: "other", ...hosts.get(address), ...facts });
  const found = new Map(network.hosts.map((host) => [host.address, host.switch]));
  for (const host of network.lostHosts) add(host.address, { switch: host.switch, state: "lost", since: host.since });
  if (session) {
    const state = session.status === "degraded" && !found.has(session.source) ? "lost" : undefined;
    add(session.source, { role: "source", switch: session.links[0].to, state });
    const lastLinks = new Map(session.links.map((link) => [link.to, link]));
    for (const { receiver, status } of session.windows) {
      const link = lastLinks.get(receiver);
      add(receiver, { role: "receiver", switch: link?.from ?? found.get(receiver) ?? hosts.get(receiver)?.switch, alarm: link?.alarm });
      if (status === "degraded" || status === "refused") {
        add(receiver, { state: hosts.get(receiver).state ?? status, since: network.failureOf(session.name, receiver)?.since });
      }
    }
  }
  // A machine with several addresses is drawn once: by the session's address, or else by one that has a name.
  for (const aliases of all ? Map.groupBy(network.hosts, (host) => `${host.mac} ${host.switch}`).values() : []) {
    const host = aliases.find(({ address }) => shortName(address) !== address) ?? aliases[0];
    if (!aliases.some(({ address }) => hosts.has(address))) add(host.address, { switch: host.switch });
  }
  return [...hosts.values()].filter((host) => network.switches.has(host.switch));
}

// placeHosts puts hosts around their switches. at has each switch's position, and angles has the directions of
// the lines that leave each switch. The hosts' own lines are added to angles.
export function placeHosts(hosts, at, angles, reach) {
  return [...Map.groupBy(hosts, (host) => host.switch)].flatMap(([sw, group]) => {
    const directions = spread(angles.get(sw), group.length);
    angles.get(sw).push(...directions);
    const rings = Math.ceil(group.length / hostsInRing);
    return group.sort((a, b) => (a.address < b.address ? -1 : 1)).map((host, i) => {
      const facing = { x: Math.cos(directions[i]), y: Math.sin(directions[i]) };
      const distance = reach + 15 * (i % rings);
      return { ...host, facing, x: at.get(sw).x + facing.x * distance, y: at.get(sw).y + facing.y * distance };
    });
  });
}

// This module indexes the API's topology for drawing. A switch, cable, port or host that has failed has "since".

// The layout route takes no more switches than this, so failed ones give way to those that are connected.
const mostSwitches = 1000;

const key = (...parts) => JSON.stringify(parts);

const compare = (a, b) => (a < b ? -1 : Number(a > b));

// shareOf returns the booked share of a port's rate, or of its fullest class if that is greater.
export const shareOf = (port) => Math.max(port?.reservable_bps ? port.reserved_bps / port.reservable_bps : 0, ...(port?.classes ?? []).map(({ full }) => full));

export const loadAt = (share) => (share > 0.8 ? "full" : share > 0 ? "booked" : "idle");

export function loadOf(...ports) {
  if (ports.some((port) => port?.fault)) return "faulty";
  return loadAt(Math.max(...ports.map(shareOf)));
}

export class Network {
  #ports = new Map();
  #peers = new Map();
  #failedPorts;
  #failedReceivers;

  constructor({ switches = [], links = [], hosts = [], settled, failed_switches = [], failed_links = [], failed_receivers = [] }) {
    this.settled = settled;
    this.hosts = hosts;
    const latest = failed_switches.toSorted((a, b) => Date.parse(b.since) - Date.parse(a.since)).slice(0, Math.max(mostSwitches - switches.length, 0));
    const byName = new Map([...latest.reverse().map((sw) => ({ ...sw, ports: [] })), ...switches].map((sw) => [sw.name, sw]));
    // The order does not depend on what has failed, so the layout does not either.
    this.switches = new Map([...byName].sort(([, a], [, b]) => compare(a.datapath_id, b.datapath_id)));
    for (const sw of switches) {
      for (const port of sw.ports) this.#ports.set(key(sw.name, port.number), port);
    }

    // A switch that was replaced by another of the same name takes its failed links with it.
    const isKnown = (name, id) => this.switches.get(name)?.datapath_id === id;
    const failed = failed_links.filter((link) => isKnown(link.from, link.from_datapath_id) && isKnown(link.to, link.to_datapath_id));
    this.#failedPorts = Map.groupBy(failed, (link) => link.from);
    this.#failedReceivers = new Map(failed_receivers.map((entry) => [key(entry.session, entry.receiver), entry]));
    const lost = failed_receivers.filter((entry) => this.switches.has(entry.switch)).map((entry) => [entry.receiver, { ...entry, address: entry.receiver }]);
    this.lostHosts = [...new Map(lost).values()];

    for (const host of [...hosts, ...this.lostHosts]) this.#addPeer(host.switch, host.port, { name: host.address, delay: host.delay_us });
    for (const link of [...links, ...failed]) this.#addPeer(link.from, link.from_port, { name: link.to, delay: link.delay_us });
    this.cables = this.#pair([...links, ...failed]);
  }

  #addPeer(sw, port, peer) {
    this.#peers.set(key(sw, port), [...this.peers(sw, port), peer]);
  }

  // pair joins the two directions of each link into a "cable". Parallel cables between two switches get
  // different lane numbers, so that they are drawn apart.
  #pair(links) {
    const endsOf = (link) => [[link.from, link.from_port], [link.to, link.to_port]].sort();
    const lanes = new Map();
    return [...Map.groupBy(links, (link) => key(endsOf(link)))].sort(([a], [b]) => compare(a, b)).map(([, directions]) => {
      const ends = endsOf(directions[0]);
      const [[a], [b]] = ends;
      const lane = lanes.get(key(a, b)) ?? 0;
      lanes.set(key(a, b), lane + 1);
      const delay = Math.max(...directions.map((link) => link.delay_us ?? 0));
      return { a, b, lane, delay, ports: ends.map((end) => this.#ports.get(key(...end))), since: directions.find((link) => link.since)?.since };
    });
  }

  // portsOf lists a switch's ports, with those whose links have failed.
  portsOf(sw) {
    const ports = new Map(sw.ports.map((port) => [port.number, port]));
    for (const { from_port: number, interface: name, since } of this.#failedPorts.get(sw.name) ?? []) {
      ports.set(number, { number, name, ...ports.get(number), since });
    }
    return [...ports.values()].sort((a, b) => a.number - b.number);
  }

  // peers lists the switch or the hosts that a port leads to.
  peers(sw, number) {
    return this.#peers.get(key(sw, number)) ?? [];
  }

  // failureOf returns the topology's entry for a degraded receiver.
  failureOf(session, receiver) {
    return this.#failedReceivers.get(key(session, receiver));
  }

  // shape returns the graph with numbers in place of names, which is the form that the layout route takes.
  shape() {
    const numbers = new Map([...this.switches.keys()].map((name, i) => [name, i]));
    return { nodes: numbers.size, links: this.cables.map(({ a, b }) => [numbers.get(a), numbers.get(b)]) };
  }
}

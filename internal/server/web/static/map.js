// This module draws the map: the switches at the positions that the server computes, and a session's tree on
// top.

import { call } from "./api.js";
import { Camera } from "./camera.js";
import { byId, show, svg } from "./dom.js";
import { angle, curve } from "./geometry.js";
import { listHosts, placeHosts } from "./hosts.js";
import { Labels } from "./labels.js";
import { drawBlocks, drawBranch, drawCable, drawHost, drawSwitch, failureText, mapLegend } from "./marks.js";
import { shortName } from "./names.js";
import { shareOf } from "./network.js";
import { percent, time } from "./units.js";

// Links shorter than this many pixels get no label.
const labelledLength = 70;

const camera = new Camera(byId("map"), redraw);
let places = new Map();
let layoutFault;
let laidOut;
let scene;
let frame;

show(byId("map-legend"), mapLegend());
byId("all-hosts").addEventListener("change", redraw);

// arrange asks the server for a new layout when the topology has changed. If the only change is that a link
// has gone, the layout is kept, so that the switches do not move.
export async function arrange(network) {
  const names = [...network.switches.keys()];
  const parts = [...names, ...network.cables.map(({ a, b }) => JSON.stringify([a, b]))];
  if (!names.length || (names.length === places.size && parts.every((part) => laidOut.has(part)))) return;
  try {
    const found = await call("POST", "page/layout", network.shape());
    places = new Map(names.map((name, i) => [name, { x: found[i].X, y: found[i].Y }]));
    [laidOut, layoutFault] = [new Set(parts), undefined];
    camera.cover([...places.values()]);
  } catch (error) {
    [places, layoutFault] = [new Map(), error.message];
  }
}

export function showMap(network, session, inspected) {
  scene = { network, session, inspected };
  redraw();
}

export function centreOn(name) {
  if (places.has(name)) camera.centreOn(places.get(name));
}

function redraw() {
  cancelAnimationFrame(frame);
  if (scene) frame = requestAnimationFrame(() => show(byId("map"), draw(scene)));
}

function draw({ network, session, inspected }) {
  if (!network.switches.size || layoutFault) return svg("text", { class: "empty", x: "50%", y: "50%" }, layoutFault ?? "No switch is connected yet.");
  const at = new Map([...places].map(([name, place]) => [name, camera.project(place)]));
  const links = session?.links ?? [];
  const cables = network.cables.filter(({ a, b }) => at.has(a) && at.has(b)).map((cable) => ({
    ...cable,
    curve: curve(at.get(cable.a), at.get(cable.b), cable.lane),
    used: !cable.since && links.find((link) => [cable.a, cable.b].some((end, i) => link.from === end && link.interface === cable.ports[i]?.name && link !== links[0])),
  }));
  const lengths = cables.map((cable) => cable.curve.length).sort((a, b) => a - b);
  const radius = Math.min(Math.max((lengths[lengths.length >> 1] ?? 100) / 9, 3.5), 10);
  const angles = new Map([...at.keys()].map((name) => [name, []]));
  for (const { a, b } of cables) {
    angles.get(a).push(angle(at.get(a), at.get(b)));
    angles.get(b).push(angle(at.get(b), at.get(a)));
  }
  const listed = listHosts(network, session, byId("all-hosts").checked).filter((host) => at.has(host.switch));
  const hosts = placeHosts(listed, at, angles, 8 + 2.6 * radius);
  const onTree = new Set(links.flatMap((link) => [link.from, link.to]));
  const switches = [...network.switches.values()].filter((sw) => at.has(sw.name));

  const stands = (sw) => sw.name === inspected || onTree.has(sw.name) || sw.fault || sw.since;
  const labels = label({ switches, cables, hosts, at, angles, radius, stands, inspected });
  const roomy = radius > 5;

  return [
    svg("g", { class: roomy ? "roomy" : "crowded" }, cables.map(drawCable)),
    svg("g", { class: session?.status === "planned" ? "planned" : "admitted" },
      cables.filter((cable) => cable.used).map((cable) => drawBranch(cable, radius)), hosts.map((host) => drawHost(host, at.get(host.switch)))),
    svg("g", {}, cables.map((cable) => drawBlocks(cable, radius))),
    svg("g", {}, switches.map((sw) => drawSwitch(sw, at.get(sw.name), radius, {
      chosen: onTree.has(sw.name), inspected: sw.name === inspected, failed: sw.fault || sw.since,
      warned: sw.warnings || sw.ports.some((port) => port.blocked), faint: session && !roomy && !stands(sw),
    }))),
    svg("g", {}, labels),
  ];
}

// label places the labels in order of importance. stands(sw) says that a switch is highlighted. Only the
// labels of failures, of the session's hosts and of the inspected switch may cover a switch that is not highlighted.
function label({ switches, cables, hosts, at, angles, radius, stands, inspected }) {
  const labels = new Labels(camera);
  const avoid = (sw) => labels.avoid(at.get(sw.name), radius);
  const nameSwitch = ({ name, since }, kind) =>
    labels.beside([name, since && failureText("lost", since)], since ? "strong failed" : kind, at.get(name), Math.max(radius, since ? 6 : 0) + 2, angles.get(name));
  const nameHost = (host) => {
    const lines = [shortName(host.address), shortName(host.address) !== host.address && host.address, failureText(host.state, host.since)];
    labels.beside(lines, host.state ? "strong failed" : host.role === "other" ? "" : "strong", host, 8, [angle(host, at.get(host.switch))]);
  };
  const nameCable = ({ ports, delay, used, since, curve }) => {
    const share = Math.max(...ports.map(shareOf));
    const points = [0.5, 0.35, 0.65].map(curve.point);
    const aside = used || since ? [-18, 18].map((lift) => ({ x: points[0].x, y: points[0].y + lift })) : [];
    const facts = [time(delay), share > 0 && percent(share), ports.some((port) => port?.bridged) && "bridged"];
    if (since) labels.on([failureText("down", since)], "strong failed", curve.length > labelledLength ? [...points, ...aside] : aside);
    else labels.on([facts.filter(Boolean).join(" · ")], used ? "strong used" : "", [...points, ...aside]);
  };
  const { standing = [], others = [] } = Object.groupBy(switches, (sw) => (stands(sw) ? "standing" : "others"));
  const { involved = [], bystanders = [] } = Object.groupBy(hosts, (host) => (host.role !== "other" || host.state ? "involved" : "bystanders"));
  const lost = new Set(switches.filter((sw) => sw.since).map((sw) => sw.name));
  const urgent = (sw) => sw.name === inspected || sw.since;
  const long = cables.filter((cable) => !cable.since && cable.curve.length > labelledLength);
  standing.forEach(avoid);
  for (const host of hosts) labels.avoid(host, 5);
  for (const host of involved) labels.avoid({ x: host.x - 12 * host.facing.x, y: host.y - 12 * host.facing.y }, 2);
  for (const { used, curve } of cables) if (used && curve.length <= labelledLength) labels.avoid(curve.point(0.5), 2);
  if (radius > 5) others.forEach(avoid);
  for (const sw of standing.filter(urgent)) nameSwitch(sw, "strong");
  involved.forEach(nameHost);
  // A lost switch's own label explains its cables.
  cables.filter(({ since, a, b }) => since && !lost.has(a) && !lost.has(b)).forEach(nameCable);
  if (radius <= 5) others.forEach(avoid);
  for (const sw of standing.filter((sw) => !urgent(sw))) nameSwitch(sw, "strong");
  long.filter((cable) => cable.used).forEach(nameCable);
  if (radius > 5 || !involved.length) for (const sw of others) nameSwitch(sw, "");
  bystanders.forEach(nameHost);
  long.filter((cable) => !cable.used).forEach(nameCable);
  return labels.nodes;
}

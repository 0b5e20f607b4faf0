// This module draws the map's cables, tree, hosts and switches, and the legend that explains them.

import { legend, svg } from "./dom.js";
import { angle, pair } from "./geometry.js";
import { fullName } from "./names.js";
import { loadOf } from "./network.js";
import { clock, percent, rate, time } from "./units.js";

export const mapLegend = () => legend([
  ["thick tree", "chosen tree"], ["dashed tree", "preview"], ["idle", "free"], ["booked", "booked"], ["thick full", "over 80% or at risk"],
  ["dashed failed", "down"], ["dotted faulty", "unusable"], ["thick broken", "broken bound"], ["stop full", "blocked port"],
  ["ring plain", "switch"], ["ring full", "warning"], ["ring solid failed", "lost or unusable"],
  ["box solid tree", "source"], ["box tree", "receiver"], ["box plain", "host"], ["box solid failed", "lost or not served"],
]);

const classes = (...names) => names.filter(Boolean).join(" ");

const cross = (at, size) => svg("path", { class: "cross", d: `M${-size} ${-size}L${size} ${size}M${-size} ${size}L${size} ${-size}`, transform: `translate(${pair(at)})` });

// nearEnd returns a transform to a point of a curve, some pixels from its start (end 0) or its finish (end 1).
// The x axis then points at that end.
function nearEnd(curve, end, pixels) {
  const back = Math.min(pixels / curve.length, 0.4);
  const [tip, tail] = [back, back + 0.05].map((t) => curve.point(end ? 1 - t : t));
  return `translate(${pair(tip)}) rotate(${((angle(tail, tip) * 180) / Math.PI).toFixed()})`;
}

const classLoads = (port) => (port.classes ?? []).map((entry) => `, class ${entry.class} ${percent(entry.full)} full`).join("");

export function drawCable({ a, b, ports, delay, since, curve }) {
  const booking = (port, i) => port && `\nfrom ${[a, b][i]}: ${port.fault ?? `${rate(port.reserved_bps)} of ${rate(port.reservable_bps)} booked${classLoads(port)}`}`;
  const facts = since ? `down since ${clock(since)}` : time(delay) + ports.map(booking).join("");
  return svg("path", { class: `cable ${since ? "failed" : loadOf(...ports)}`, d: curve.path }, svg("title", {}, `${a} – ${b}, ${facts}`));
}

// drawBlocks draws a bar across a cable at each end whose port is blocked.
export const drawBlocks = ({ ports, curve }, radius) => ports.map((port, end) =>
  port?.blocked && svg("path", { class: "block", d: "M0 -8V8", transform: nearEnd(curve, end, radius + 16) }, svg("title", {}, `${port.name}: ${port.blocked_reason}`)));

export function drawBranch({ a, used, curve }, radius) {
  return svg("g", { class: classes("branch", used.alarm) },
    svg("path", { class: "line", d: curve.path }),
    radius > 5 && curve.length > 40 && svg("path", { class: "arrow", d: "M0 0L-11 -6V6Z", transform: nearEnd(curve, used.from === a ? 1 : 0, radius + 1) }));
}

// failureText says what is wrong with a host or switch, and when that began.
export const failureText = (state, since) => state && [state, since && clock(since)].filter(Boolean).join(" ");

export function drawHost(host, sw) {
  return svg("g", { class: classes("host", host.role, host.state ? "failed" : host.alarm) },
    svg("title", {}, [fullName(host.address), host.role !== "other" && host.role, failureText(host.state, host.since)].filter(Boolean).join(", ")),
    svg("path", { class: "line", d: `M${pair(sw)}L${pair(host)}` }),
    svg("rect", { x: (host.x - 5).toFixed(1), y: (host.y - 5).toFixed(1), width: 10, height: 10, rx: 2 }),
    host.state === "lost" && cross(host, 2.5));
}

export function drawSwitch(sw, at, usualRadius, marks) {
  const radius = marks.failed ? Math.max(usualRadius, 6) : usualRadius;
  const kinds = Object.keys(marks).filter((mark) => marks[mark]);
  const facts = [sw.name, sw.since && failureText("lost", sw.since), sw.fault, ...(sw.warnings ?? [])];
  return [
    svg("circle", { class: classes("switch", ...kinds), "data-inspect": sw.name, cx: at.x.toFixed(1), cy: at.y.toFixed(1), r: radius.toFixed(1) },
      svg("title", {}, facts.filter(Boolean).join("\n"))),
    sw.since && cross(at, radius * 0.4),
  ];
}

// This module places the map's labels. A label that would overlap something is left out until there is room
// for it.

import { svg } from "./dom.js";

const lineHeight = 13;
const longest = 28;
const sides = [[0, -1], [0, 1], [1, 0], [-1, 0]];
const corners = [[1, -1], [-1, -1], [1, 1], [-1, 1]];
const ruler = document.createElement("canvas").getContext("2d");
ruler.font = `600 11px ${getComputedStyle(document.body).fontFamily}`;

export class Labels {
  #taken = [];
  nodes = [];

  constructor(view) {
    this.view = view;
  }

  avoid({ x, y }, radius) {
    this.#taken.push({ x, y, width: 2 * radius, height: 2 * radius });
  }

  // beside places a label next to a point. angles are the directions of the lines that leave the point, and
  // the sides furthest from those lines are tried first.
  beside(lines, kind, at, gap, angles) {
    const crowding = ([x, y]) => Math.max(-1, ...angles.map((angle) => Math.cos(angle - Math.atan2(y, x))));
    const order = [sides, corners].flatMap((ways) => ways.toSorted((a, b) => crowding(a) - crowding(b)));
    this.#place(lines, kind, (width, height) => order.map(([x, y]) => ({ x: at.x + x * (width / 2 + (y ? -gap : gap)), y: at.y + y * (gap + height / 2) })));
  }

  on(lines, kind, points) {
    this.#place(lines, kind, () => points);
  }

  #place(texts, kind, candidates) {
    const lines = texts.filter(Boolean).map(shorten);
    const width = Math.max(...lines.map((line) => ruler.measureText(line).width)) + 6;
    const height = lines.length * lineHeight;
    const inView = ({ x, y }) => x > width / 2 && x < this.view.width - width / 2 && y > height / 2 && y < this.view.height - height / 2;
    const free = ({ x, y }) => this.#taken.every((box) => Math.abs(box.x - x) >= (box.width + width) / 2 || Math.abs(box.y - y) >= (box.height + height) / 2);
    // Move a label that is partly outside the view until it is fully inside.
    const slide = ({ x, y }) => ({ x: x > 0 && x < this.view.width ? Math.min(Math.max(x, width / 2 + 1), this.view.width - width / 2 - 1) : x, y });
    const at = candidates(width, height).map(slide).find((point) => inView(point) && free(point));
    if (!at) return;
    this.#taken.push({ ...at, width, height });
    const [x, y] = [at.x - width / 2, at.y - height / 2].map((edge) => edge.toFixed(1));
    this.nodes.push(svg("g", { class: `label ${kind}`, transform: `translate(${x} ${y})` },
      svg("rect", { width: width.toFixed(1), height, rx: 4 }),
      lines.map((line, i) => svg("text", { x: (width / 2).toFixed(1), y: (i + 0.5) * lineHeight }, line))));
  }
}

function shorten(text) {
  const letters = [...text];
  return letters.length > longest ? `${letters.slice(0, longest - 1).join("")}…` : text;
}

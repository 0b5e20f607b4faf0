// Labels for the map. One that would cover something is left out until there is room.

import { svg } from "./dom.js";

const lineHeight = 14;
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

  // beside tries the sides of a point, starting with those that face a direction.
  beside(text, kind, at, gap, facing = { x: 0, y: -1 }) {
    const along = ([x, y]) => x * facing.x + y * facing.y;
    const order = [sides, corners].flatMap((ways) => ways.toSorted((a, b) => along(b) - along(a)));
    this.#place(text, kind, (width) => order.map(([x, y]) => ({ x: at.x + x * (width / 2 + (y ? -gap : gap)), y: at.y + y * (gap + lineHeight / 2) })));
  }

  on(text, kind, points) {
    this.#place(text, kind, () => points);
  }

  #place(text, kind, candidates) {
    const letters = [...text];
    if (letters.length > longest) text = `${letters.slice(0, longest - 1).join("")}…`;
    const width = ruler.measureText(text).width + 6;
    const inView = ({ x, y }) => x > width / 2 && x < this.view.width - width / 2 && y > lineHeight / 2 && y < this.view.height - lineHeight / 2;
    const free = ({ x, y }) => this.#taken.every((box) => Math.abs(box.x - x) >= (box.width + width) / 2 || Math.abs(box.y - y) >= (box.height + lineHeight) / 2);
    const at = candidates(width).find((point) => inView(point) && free(point));
    if (!at) return;
    this.#taken.push({ ...at, width, height: lineHeight });
    const [x, y] = [at.x - width / 2, at.y - lineHeight / 2].map((edge) => edge.toFixed(1));
    this.nodes.push(svg("g", { class: `label ${kind}`, transform: `translate(${x} ${y})` },
      svg("rect", { width: width.toFixed(1), height: lineHeight, rx: 4 }), svg("text", { x: (width / 2).toFixed(1), y: lineHeight / 2 }, text)));
  }
}

// This module has the map's geometry. Points are in pixels.

// curve returns the path of a link. Lane 0 is straight, and further parallel links bend to alternate sides.
export function curve(a, b, lane) {
  const length = Math.hypot(b.x - a.x, b.y - a.y) || 1;
  const bend = (Math.ceil(lane / 2) * (lane % 2 ? 40 : -40)) / length;
  const via = { x: (a.x + b.x) / 2 - (b.y - a.y) * bend, y: (a.y + b.y) / 2 + (b.x - a.x) * bend };
  const along = (t, axis) => (1 - t) ** 2 * a[axis] + 2 * t * (1 - t) * via[axis] + t ** 2 * b[axis];
  return { length, path: `M${pair(a)}Q${pair(via)} ${pair(b)}`, point: (t) => ({ x: along(t, "x"), y: along(t, "y") }) };
}

export const pair = ({ x, y }) => `${x.toFixed(1)} ${y.toFixed(1)}`;

export const angle = (from, to) => Math.atan2(to.y - from.y, to.x - from.x);

// spread returns count new angles that keep as far as they can from each other and from the taken ones.
export function spread(taken, count) {
  const sorted = taken.length ? taken.toSorted((a, b) => a - b) : [Math.PI / 2];
  const gaps = sorted.map((from, i) => ({ from, width: (sorted[i + 1] ?? sorted[0] + 2 * Math.PI) - from, parts: 1 }));
  const room = (gap) => gap.width / (gap.parts + 1);
  for (let i = 0; i < count; i++) gaps.reduce((best, gap) => (room(gap) > room(best) ? gap : best)).parts++;
  return gaps.flatMap(({ from, width, parts }) => Array.from({ length: parts - 1 }, (_, i) => from + ((i + 1) * width) / parts));
}

// This module formats quantities and times for display.

export const millis = (micros) => (micros / 1000).toFixed(1);

export const time = (micros) => `${millis(micros)} ms`;

function scaled(value, unit) {
  const [scale, prefix] = [[1e9, "G"], [1e6, "M"], [1e3, "k"]].find(([least]) => value >= least) ?? [1, ""];
  return `${Number((value / scale).toPrecision(3))} ${prefix}${unit}`;
}

export const rate = (bits) => scaled(bits, "bit/s");

export const size = (bytes) => scaled(bytes, "B");

export const percent = (share) => (share > 0 && share < 0.01 ? "<1%" : `${Math.round(100 * share)}%`);

export const count = (n, one, many = `${one}s`) => `${n.toLocaleString("en")} ${n === 1 ? one : many}`;

let lastAnswer = Date.now();

// serverTime is the server's clock at its last answer, in milliseconds. The browser's own clock may differ.
export const serverTime = () => lastAnswer;

export function setServerTime(date) {
  lastAnswer = Date.parse(date) || Date.now();
}

const halfDay = 12 * 3600 * 1000;
const timeOfDay = { timeStyle: "medium", hourCycle: "h23" };
const recent = new Intl.DateTimeFormat([], timeOfDay);
const dated = new Intl.DateTimeFormat([], { ...timeOfDay, dateStyle: "medium" });

// clock formats a moment in the browser's time zone. It adds the date if that was over 12 hours ago.
export const clock = (moment) => (serverTime() - new Date(moment) > halfDay ? dated : recent).format(new Date(moment));

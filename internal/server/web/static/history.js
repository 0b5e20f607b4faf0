// This module plots a session's history: delay, rate, drops and events, over one time axis.

import { html, legend, note, svg, toneOf } from "./dom.js";
import { describe } from "./events.js";
import { shortName } from "./names.js";
import { clock, count, rate, serverTime, time } from "./units.js";

// The plots span the shortest of these times, in minutes, that holds the whole history.
const spans = [1, 5, 15];
// The style sheet has this many colours for receivers.
const colours = 5;
// A plot's own coordinates run from 0 to size on both axes, and are stretched to fit the panel.
const size = 1000;

export function plots(session, history, events) {
  if (!history?.samples.length) return [html("h3", {}, "History"), note("Nothing has been measured yet.")];
  const times = history.samples.map((sample) => Date.parse(sample.time));
  const end = Math.max(times.at(-1), serverTime());
  const minutes = spans.find((span) => end - times[0] <= span * 60_000) ?? spans.at(-1);
  const x = (millis) => size * (1 - (end - millis) / (minutes * 60_000));
  const axis = { xs: times.map(x), step: size - x(end - history.step_us / 1000), x };
  return html("div", { id: "history" },
    html("h3", {}, minutes === 1 ? "The last minute" : `The last ${minutes} minutes`),
    delayPlot(session, history, axis), ratePlot(session, history, axis), dropPlot(history, axis), eventPlot(session, events, axis),
    html("div", { class: "axis" }, [1, 0.5, 0].map((part) => html("time", {}, clock(end - part * minutes * 60_000)))));
}

function plot(kind, title, scale, keys, marks) {
  return html("figure", { class: kind },
    html("figcaption", {}, html("strong", {}, title), legend(keys)),
    html("div", { class: "axis scale" }, scale.map((text) => html("span", {}, text))),
    svg("svg", { viewBox: `0 0 ${size} ${size}`, preserveAspectRatio: "none", role: "img", "aria-label": `${title}: ${keys.map(([, text]) => text).join(", ")}` }, marks));
}

const height = (value, top) => (size * (1 - value / top)).toFixed();

const highest = (values) => values.reduce((most, value) => Math.max(most, value ?? 0), 0);

const level = (value, top) => svg("path", { class: "trace dashed ink", d: `M0 ${height(value, top)}H${size}` });

// trace draws a line, with a gap wherever a value is not known. "h0" makes a lone value show as a dot.
function trace(kind, values, top, { xs }) {
  const known = (i) => typeof values[i] === "number" && xs[i] >= 0;
  const steps = values.map((value, i) => (known(i) ? `${known(i - 1) ? "L" : "M"}${xs[i].toFixed(1)} ${height(value, top)}${known(i - 1) ? "" : "h0"}` : ""));
  return svg("path", { class: `trace ${kind}`, d: steps.join("") });
}

// delayPlot draws a line for each receiver. With more receivers than colours, it draws the slowest.
function delayPlot({ max_delay_us: bound }, { samples, receivers }, axis) {
  const slowest = new Set(receivers.toSorted((a, b) => highest(b.delay_us) - highest(a.delay_us)).slice(0, colours));
  const series = receivers.filter((entry) => slowest.has(entry)).map((entry) => [shortName(entry.receiver), entry.delay_us]);
  if (!series.length) series.push(["slowest receiver", samples.map((sample) => sample.worst_delay_us)]);
  const top = Math.max(bound, ...series.map(([, values]) => highest(values)));
  const title = receivers.length > colours ? `Delay, slowest ${colours} of ${receivers.length}` : "Delay";
  return plot("delay", title, [time(top), "0"], [...series.map(([name], i) => [`series-${i}`, name]), ["dashed ink", "bound"]],
    [level(bound, top), series.map(([, values], i) => trace(`series-${i}`, values, top, axis))]);
}

function ratePlot({ rate_bps: declared }, { samples }, axis) {
  const offered = samples.map((sample) => sample.offered_bps);
  const top = Math.max(declared, highest(offered));
  return plot("rate", "Rate", [rate(top), "0"], [["tree", `offered, now ${rate(offered.at(-1))}`], ["dashed ink", "declared"]],
    [level(declared, top), trace("tree", offered, top, axis)]);
}

// dropPlot stacks the packets that queues dropped on those that the meter dropped.
function dropPlot({ samples, step_us: step }, axis) {
  const top = Math.max(1, highest(samples.map((sample) => sample.policed + sample.dropped)));
  const bars = (kind, from, to) => svg("path", {
    class: `area ${kind}`,
    d: samples.map((sample, i) => (to(sample) > from(sample) && axis.xs[i] > 0
      ? `M${axis.xs[i].toFixed(1)} ${height(from(sample), top)}V${height(to(sample), top)}h${-Math.min(axis.step, axis.xs[i]).toFixed(1)}V${height(from(sample), top)}Z` : "")).join(""),
  });
  const total = (name) => samples.reduce((sum, sample) => sum + sample[name], 0).toLocaleString("en");
  return plot("drops", "Drops", [`${top.toLocaleString("en")} in ${step / 1e6} s`, "0"], [["bar full", `${total("policed")} policed`], ["bar failed", `${total("dropped")} in queues`]],
    [bars("full", () => 0, (sample) => sample.policed), bars("failed", (sample) => sample.policed, (sample) => sample.policed + sample.dropped)]);
}

function eventPlot({ name }, events, { x }) {
  const shown = events.filter((event) => event.session === name && x(Date.parse(event.time)) >= 0);
  // Each tone has a lane, so that a repair does not hide the failure just before it.
  const lanes = ["bad", "warn", "plain", "good"];
  const mark = (event) => {
    const tone = toneOf(event.kind);
    const lane = size / lanes.length;
    const d = `M${Math.min(x(Date.parse(event.time)), size).toFixed(1)} ${lanes.indexOf(tone) * lane}v${lane}`;
    return svg("path", { class: `trace ${tone}`, d }, svg("title", {}, `${clock(event.time)} ${event.kind} ${describe(event)}`));
  };
  return plot("events", "Events", [count(shown.length, "event")], [["bar bad", "failure"], ["bar warn", "warning"], ["bar plain", "change"], ["bar good", "success"]], shown.map(mark));
}

// Frequency against its thresholds.

import { $, svg } from "./dom.js";

const LEFT = 44, RIGHT = 108, TOP = 8, BOTTOM = 19, LABEL_H = 11;
const STEPS_S = [1, 2, 5, 10, 20, 30, 60, 120, 300];

function line(points, x, y) {
  let d = "", pen = "M";
  for (const [t, hz] of points) {
    if (hz != null) d += `${pen}${x(t).toFixed(1)} ${y(hz).toFixed(1)}`;
    pen = hz == null ? "M" : "L";
  }
  return d;
}

/** The spans in which there is no reading. */
function gaps(points, to) {
  const found = [];
  let since = null;
  for (const [t, hz] of points) {
    if (hz != null && since != null) found.push([since, t]);
    since = hz == null ? (since ?? t) : null;
  }
  return since == null ? found : [...found, [since, to]];
}

/** `curves` are lists of [ms, Hz or null]. Time is labelled in seconds from `zero`. */
export function drawTrend(site, { from, to, zero, zeroLabel, curves, trips = [], cursor }) {
  const root = $("trend"), right = root.clientWidth - RIGHT, bottom = root.clientHeight - BOTTOM;
  let low = site.thresholds.unsafe - 0.2, high = site.nominal_hz + 0.4;
  for (const curve of curves) for (const [, hz] of curve) if (hz != null) [low, high] = [Math.min(low, hz - 0.1), Math.max(high, hz + 0.1)];
  [low, high] = [Math.max(low, site.nominal_hz - 6), Math.min(high, site.nominal_hz + 4)];
  const x = (t) => LEFT + ((right - LEFT) * (Math.min(Math.max(t, from), to) - from)) / (to - from);
  const y = (hz) => bottom - ((bottom - TOP) * (Math.min(Math.max(hz, low), high) - low)) / (high - low);
  const label = (atX, atY, words, anchor, tone = "dim") => svg("text", { x: atX, y: atY, "text-anchor": anchor, class: tone }, words);
  const parts = [];
  for (const [since, until] of curves.length === 1 || cursor == null ? gaps(curves[0], to) : []) { // Of several meters, any will do.
    parts.push(svg("rect", { x: x(since), y: TOP, width: x(until) - x(since), height: Math.max(bottom - TOP, 0), class: "gap" }));
    if (x(until) - x(since) > 60) parts.push(label((x(since) + x(until)) / 2, (TOP + bottom) / 2, "no data", "middle", "stale"));
  }
  for (let hz = Math.ceil(low); hz <= high; hz += high - low > 6 ? 2 : 1) {
    parts.push(svg("path", { d: `M${LEFT} ${y(hz)}H${right}`, class: "grid" }), label(LEFT - 6, y(hz) + 4, hz.toFixed(1), "end"));
  }
  const step = 1000 * (STEPS_S.find((s) => (1000 * s * (right - LEFT)) / (to - from) > 70) ?? 600);
  for (let offset = Math.ceil((from - zero) / step) * step; zero + offset <= to; offset += step) {
    const words = offset ? `${offset > 0 ? "+" : "−"}${Math.abs(offset) / 1000} s` : zeroLabel;
    parts.push(svg("path", { d: `M${x(zero + offset)} ${TOP}V${bottom}`, class: "grid" }), label(x(zero + offset), bottom + 14, words, "middle"));
  }
  const limits = Object.entries(site.thresholds).filter(([, hz]) => low <= hz && hz <= high).sort((a, b) => a[1] - b[1]);
  let labelY = Infinity;
  for (const [name, hz] of limits) {
    labelY = Math.min(y(hz) + 4, labelY - LABEL_H);
    parts.push(svg("path", { d: `M${LEFT} ${y(hz)}H${right}`, class: "limit" }), label(right + 6, labelY, `${name} ${+hz.toFixed(2)}`, "start"));
  }
  for (const curve of curves) parts.push(svg("path", { d: line(curve, x, y), class: "curve" }));
  for (const t of trips) parts.push(svg("path", { d: `M${x(t) - 4} ${bottom}h8l-4 -8z`, class: "trip" }, svg("title", {}, "Trip")));
  if (cursor != null) parts.push(svg("path", { d: `M${x(cursor)} ${TOP}V${bottom}`, class: "cursor" }));
  root.replaceChildren(svg("g", {}, parts));
}

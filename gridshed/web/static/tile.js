// One bus of the one-line diagram: an upright busbar, with a row for each source and each feeder.

import { HEAD_H } from "./arrange.js";
import { age, breakers, fixed, kw, svg } from "./dom.js";

export const BUSBAR_X = 13;
// A bus with more feeders than this has a row for each grade instead.
const MAX_FEEDERS = 24;
const BREAKER_X = 31, SYMBOL_X = 50, NAME_X = 62;

const ruler = document.createElement("canvas").getContext("2d");

function widthOf(words, font) {
  ruler.font = `${font} ${getComputedStyle(document.documentElement).fontFamily}`;
  return ruler.measureText(words).width;
}

/** Shortened in the middle, since names tend to differ at their ends. */
export function fitted(words, width, font = "11px") {
  const letters = [...words];
  for (let keep = letters.length; keep > 2; keep--) {
    const tail = Math.floor(keep / 3);
    const shown = keep === letters.length ? words : `${letters.slice(0, keep - tail).join("")}…${letters.slice(letters.length - tail).join("")}`;
    if (widthOf(shown, font) <= width) return shown;
  }
  return letters.length > 2 ? `${letters[0]}…` : words;
}

const text = (x, y, words, tone = "") => svg("text", { x, y, class: tone }, words);
export const stateOf = (closed) => (closed == null ? "unknown" : closed ? "closed" : "open");
export const breaker = (x, y, state) => svg("rect", { x: x - 5.5, y: y - 5.5, width: 11, height: 11, class: `breaker ${state}` });

const byName = (place, named) => place.feeders.length <= (named ? MAX_FEEDERS : place.grades.length);
export const rowCount = (place, named) => place.sources.length + (byName(place, named) ? place.feeders : place.grades).length;

function sourceSymbol(x, y, kind) {
  if (kind === "rotating") return [svg("circle", { cx: x, cy: y, r: 7.5, class: "symbol" }), text(x, y + 3.5, "G", "letter")];
  const marks = {
    tie: `M${x - 7} ${y - 7}l14 14m0 -14l-14 14M${x} ${y - 7}l7 7l-7 7l-7 -7z`,
    inverter: `M${x - 7} ${y + 7}l14 -14M${x - 5} ${y - 5}h5m-5 2.5h5M${x} ${y + 4}q1.2 -3 2.5 0t2.5 0`,
    storage: `M${x - 5} ${y - 1.5}h10M${x - 2.5} ${y + 1.5}h5M${x} ${y - 5.5}v4m0 3v4`,
  };
  const mark = svg("path", { d: marks[kind], fill: "none", stroke: "currentColor", "stroke-width": 0.9 });
  return [svg("rect", { x: x - 7, y: y - 7, width: 14, height: 14, class: "symbol" }), mark];
}

function sourceRows(place, bus) {
  return place.sources.map(({ name, kind }) => {
    const tie = kind === "tie", live = bus.sources?.find((each) => each.tie === tie && (tie || each.name === name));
    const charge = live?.soc_percent == null ? "" : `${fixed(live.soc_percent, 0)} %`;
    return { name, kind, state: stateOf(live?.closed), figure: live?.kw == null ? "" : kw(live.kw), aside: charge };
  });
}

/** The loads of one row as one breaker, which is dark for the share that is on. */
function loadRow(name, aside, loads) {
  const size = (test) => loads.filter(test).reduce((sum, load) => sum + load.kw, 0), any = (test) => loads.some(test);
  const [all, on] = [size(() => true), size((load) => !load.open)], mixed = any((load) => load.open) && any((load) => !load.open);
  const state = any((load) => load.unknown) ? "unknown" : any((load) => load.open && load.shed && !load.held) ? "shed"
    : any((load) => load.open && load.held) ? "held" : any((load) => load.open) ? "open" : "closed";
  return {
    name, aside, state, share: mixed && state !== "unknown" && all ? on / all : 0,
    figure: state === "unknown" ? "?" : mixed ? `${kw(on)}/${kw(all)}` : on || state === "closed" ? kw(on) : { held: "held" }[state] ?? state,
    inhibited: any((load) => load.inhibited), failed: any((load) => load.failed || load.state === "stranded"),
  };
}

function loadRows(place, bus, named) {
  // A daemon with another site file than the console's must not have its breakers shown under the wrong names.
  const states = breakers(bus), count = place.feeders.reduce((sum, feeder) => sum + feeder.count, 0);
  const matches = states.length === count && (bus.loads_id ?? place.loads_id) === place.loads_id;
  let next = 0;
  const feeders = place.feeders.map((feeder) => ({
    ...feeder,
    loads: Array.from({ length: feeder.count }, () => next++).map((n) => (matches ? { ...states[n], kw: bus.load_kw?.[n] ?? feeder.kw } : { unknown: true, kw: 0 })),
  }));
  if (byName(place, named)) return feeders.map((each) => loadRow(each.name + (each.count > 1 ? ` ×${each.count}` : ""), `g${each.grade}`, each.loads));
  return place.grades.map((grade) => loadRow(`Grade ${grade}`, "", feeders.filter((each) => each.grade === grade).flatMap((each) => each.loads)));
}

function drawRow(row, y, width) {
  const tone = row.failed ? "alarm" : { shed: "shed", held: "set", unknown: "stale" }[row.state] ?? "";
  const asideX = width - 7 - Math.max(widthOf(row.figure, "11px"), 28) - 6;
  const name = fitted(row.name, asideX - (row.aside ? widthOf(row.aside, "9px") + 4 : 0) - NAME_X, row.kind ? "600 11px" : "11px");
  return svg("g", { class: "row", "data-row": row.name },
    svg("path", { d: `M${BUSBAR_X} ${y}H${SYMBOL_X}`, class: "wire" }), breaker(BREAKER_X, y, row.state),
    row.share > 0 && svg("rect", { x: BREAKER_X - 5.5, y: y + 5.5 - 11 * row.share, width: 11, height: 11 * row.share, class: "part" }),
    row.kind ? sourceSymbol(SYMBOL_X, y, row.kind)
      : row.inhibited ? svg("path", { d: `M${SYMBOL_X - 5} ${y - 1}h10v7h-10zm2 0v-2a3 3 0 0 1 6 0v2`, class: "lock" })
        : svg("path", { d: `M${SYMBOL_X - 2} ${y - 4}v8l7 -4z`, class: "arrow" }),
    text(NAME_X, y + 4, name, row.kind ? "source" : row.inhibited && !tone ? "set" : tone),
    text(asideX, y + 4, row.aside, "aside dim"), text(width - 7, y + 4, row.figure, `reading ${tone}`));
}

/** What is abnormal at a bus, worst first, as [words, tone]. */
export function flags(bus, priorityOf) {
  if (bus.stale) return [[bus.age_s == null ? "NO DATA" : `NO DATA FOR ${age(bus.age_s)}`, "stale"]];
  const loads = breakers(bus), priorities = (alarms) => new Set(alarms.map(({ alarm }) => priorityOf(alarm)));
  // What befell the whole island would colour every tile alike, and the rows show what was shed.
  const faults = bus.alarms.filter(({ alarm }) => !["islanded", "shed", "unsafe-frequency", "over-frequency", "unsurvivable"].includes(alarm.split(":")[0]));
  const found = priorities(faults);
  return [
    found.has("high") ? ["ALARM", "alarm"] : found.has("medium") && ["ALARM", "warn"],
    bus.mode !== "armed" && [bus.mode.toUpperCase(), "set"],
    bus.shed_kw && [`${bus.state === "restoring" ? "RESTORING" : "SHED"} ${kw(bus.shed_kw)} kW`, "shed"],
    loads.some((load) => load.held) && ["HELD", "set"],
    loads.some((load) => load.inhibited) && ["INHIBIT", "set"],
    bus.state === "event" && ["EVENT", "alarm"],
  ].filter(Boolean);
}

export function drawBus(place, box, bus, abnormal, named) {
  const borrowed = bus.frequency_source !== place.name, rows = [...sourceRows(place, bus), ...loadRows(place, bus, named)];
  const y = (n) => HEAD_H + box.rowH * (n + 0.5);
  const footer = svg("text", { x: 8, y: box.height - 6, class: "flag" }, abnormal.map(([words, tone], n) => svg("tspan", { class: tone, dx: n && 7 }, words)));
  // Squeezed rather than cut: every mark matters, in an event most of all.
  if (widthOf(abnormal.map(([words]) => words).join("  "), "700 10.5px") > box.width - 16) {
    footer.setAttribute("textLength", box.width - 16);
    footer.setAttribute("lengthAdjust", "spacingAndGlyphs");
  }
  return [
    text(8, 18, fitted(place.name, box.width - 82, "700 13px"), "name"),
    text(box.width - 7, 18, `${borrowed && bus.frequency_hz != null ? "≈" : ""}${fixed(bus.frequency_hz, 2)} Hz`, borrowed ? "reading stale" : "reading"),
    rows.map((row, n) => drawRow(row, y(n), box.width)),
    svg("path", { d: `M${BUSBAR_X} 27V${Math.max(y(rows.length - 1) + 6, HEAD_H)}`, class: "busbar" }), footer,
  ];
}

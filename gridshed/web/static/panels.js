// The figures, lists and tables. Each takes a view: `buses`, `records`, `loadList`, `selected`, and `live` if it may be commanded.

import { $, age, breakers, busLink, fixed, html, kw, local, note, refresh, sentence, table } from "./dom.js";

const MOST_ROWS = 200, SHORT_LIST = 12;
const SAME_ISLAND = 0.1;
// News crosses a large site within this time. More names than this would crowd out the words.
const SAME_NEWS_S = 1, LOG_NAMED = 2;
const RECORD_TONES = { "event-start": "alarm", trip: "shed", command: "set" };

const sum = (values) => values.reduce((a, b) => a + b, 0);
const fresh = (view) => [...view.buses.values()].filter((bus) => !bus.stale);
const more = (count, what) => count > MOST_ROWS && note(`${count - MOST_ROWS} more ${what} are not shown.`);

/** Each island has a figure of its own. Those of one island differ only by the moment at which they were read. */
function span(values) {
  const [least, most] = [Math.min(...values), Math.max(...values)];
  return values.length ? `${most - least > SAME_ISLAND * Math.abs(most) + 1 ? `${kw(least)}–${kw(most)}` : kw(least)} kW` : "–";
}

export function showFigures(site, view) {
  const buses = fresh(view), total = view.buses.size, all = buses.length === total;
  const readings = buses.map((bus) => bus.frequency_hz).filter((hz) => hz != null).sort((a, b) => a - b);
  const [lowest, highest, middle] = [readings[0], readings.at(-1), readings[readings.length >> 1]];
  const count = (test) => buses.filter(test).length, most = (key) => Math.max(...buses.map((bus) => bus[key]));
  const armed = count((bus) => bus.mode === "armed"), modes = new Set(buses.map((bus) => bus.mode));
  const grids = new Set(buses.map((bus) => bus.grid)), shed = sum(buses.map((bus) => bus.shed_kw));
  const state = ["event", "restoring", "shed"].find((each) => count((bus) => bus.state === each)) ?? "normal";
  const event = state === "event", apart = highest - lowest > 0.3;
  // An island on droop may stay below the trigger for good.
  const lowHz = event ? site.thresholds.trigger : site.thresholds.continuous;
  const known = (key) => buses.map((bus) => bus[key]).filter((value) => value != null);
  const returns = () => {
    const wait = Math.min(...known("restore_in_s"));
    if (wait < Infinity) return wait < 1 ? "now" : `in ${age(wait)}`;
    return count((bus) => bus.alarms.some(({ alarm }) => alarm === "restore-blocked")) ? "blocked" : known("reserve_kw").length ? "not due" : "–";
  };
  const figures = [
    ["Frequency", `${apart ? `${fixed(lowest, 1)}–${fixed(highest, 1)}` : fixed(middle, 2)} Hz`,
      middle == null ? "stale" : lowest < lowHz || highest > site.thresholds.high ? "alarm" : ""],
    ["State", state, event ? "alarm" : state === "normal" ? "" : "shed"],
    ["Mode", modes.size > 1 ? `${armed}/${total} armed` : [...modes][0], armed < buses.length ? "set" : ""],
    ["Grid", grids.size > 1 ? "mixed" : [...grids][0], grids.has("unknown") ? "stale" : ""],
    ["Reserve", span(known("reserve_kw")), ""],
    // Each is 0 until a rule has estimated it, and a fast trip needs neither.
    ...[["Deficit", most("deficit_kw")], ["Required", most("required_kw")]]
      .filter(([, value]) => event && value > 0).map(([name, value]) => [name, `${kw(value)} kW`, "shed"]),
    ["Shed", `${all ? "" : "≥ "}${kw(shed)} kW`, shed ? "shed" : ""],
    ...(shed && !event ? [["Next load returns", returns(), "shed"]] : []),
  ].map((figure) => (buses.length ? figure : [figure[0], "–", "stale"]));
  figures.push(["Buses with data", `${buses.length}/${total}`, all ? "" : "stale"]);
  refresh($("figures"), figures, () => figures.map(([name, value, tone]) =>
    html("div", { class: tone }, html("dt", {}, name), html("dd", {}, value))));
}

/** Oldest first. What several buses record in the same words at about the same time is one row. */
function logRows(records) {
  const rows = [], latest = new Map();
  for (const { bus, ...record } of records) {
    const row = latest.get(record.text);
    if (row && record.utc_s - row.utc_s < SAME_NEWS_S && !row.buses.includes(bus)) row.buses.push(bus);
    else rows.push(latest.set(record.text, { ...record, buses: [bus] }).get(record.text));
  }
  return rows;
}

export function showLog(view, actions) {
  const rows = logRows(view.records).slice(-MOST_ROWS).reverse();
  // Only the latest records are at hand, so a count of the other buses could be too low.
  const where = (buses) => (buses.length > LOG_NAMED && buses.length === view.buses.size ? "all" : html("span", {},
    buses.slice(0, LOG_NAMED).map((bus, n) => [n > 0 && ", ", busLink(bus, actions)]), buses.length > LOG_NAMED && " and more"));
  refresh($("log"), rows, () => (rows.length ? table(["Time", "Bus", "*What happened"], rows.map((row) => [
    [local(Math.round(row.utc_s * 1000), 5, 23), "dim"], where(row.buses),
    html("span", { class: RECORD_TONES[row.kind] ?? (row.kind === "alarm" && "strong") }, row.text),
  ])) : note("Nothing yet.")));
}

export function showQuality(view, actions) {
  const total = view.buses.size;
  const rows = [...view.buses].map(([name, bus]) => {
    if (bus.stale) return [name, [bus.age_s == null ? "none" : `${age(bus.age_s)} old`, "stale"], "", "", "", "", [sentence(bus.stale), "stale"]];
    const links = Object.values(bus.links), up = links.filter(Boolean).length, good = bus.meter === "good";
    const instead = good ? "" : bus.frequency_hz == null ? "; no frequency" : `; using ${bus.frequency_source ? `bus ${bus.frequency_source}` : "another bus"}`;
    return [name, "fresh", `${fixed(bus.voltage_pu, 2)} pu`, [`${up}/${links.length}`, up < links.length && "alarm"],
      [`${bus.heard ?? "–"}/${total}`], bus.heard == null ? "–" : `${Math.ceil(bus.data_age_ms / 50) * 50} ms`,
      [bus.meter + instead, !good && "alarm"]];
  });
  const troubled = (row) => row.some((cell) => Array.isArray(cell) && cell[1]);
  rows.sort((a, b) => troubled(b) - troubled(a));
  refresh($("quality"), rows.slice(0, MOST_ROWS), (shown) => [
    table(["Bus", "Data", ">Voltage", ">Radio links", ">Buses heard", ">Their data within", "*Frequency meter, or why there is no data"],
      shown.map(([name, ...cells]) => [busLink(name, actions), ...cells])),
    more(total, "buses"),
  ]);
}

function showGrades(view) {
  const totals = new Map();
  for (const [grade, ...figures] of fresh(view).flatMap((bus) => bus.grades)) {
    totals.set(grade, figures.map((value, n) => value + (totals.get(grade)?.[n] ?? 0)));
  }
  const rows = [...totals].sort((a, b) => a[0] - b[0]).map(([grade, [on, off, unknown]]) => [
    grade === 1 ? "1, vital" : String(grade), kw(on), [kw(off), off && "shed"], [kw(unknown), unknown && "stale"]]);
  const missing = view.buses.size - fresh(view).length;
  refresh($("loads"), [rows, missing], () => [
    rows.length > 0 && table(["*Grade", ">On, kW", ">Off, kW", ">Unknown, kW"], rows),
    missing > 0 && note(`Buses without data (${missing}) are not counted.`, "stale"),
    note("Choose a bus in the diagram to see, open, close or inhibit its loads."),
  ]);
}

export function showLosses(view) {
  const { losses = [], unanswered } = view;
  $("loss-panel").hidden = !losses.length;
  // Where not all fit, the losses that cost nothing are the ones out of sight.
  const rows = losses.toSorted((a, b) => a.survivable - b.survivable || (a.shed_kw === 0) - (b.shed_kw === 0)).map((loss) => {
    const [kind, name] = loss.source.split(/:(.*)/s), tone = loss.survivable ? loss.stale && "stale" : "alarm";
    const figures = [kw(loss.kw), kw(loss.shed_kw), fixed(loss.nadir_hz, 2), kw(loss.reserve_kw)];
    return [[{ tie: `Grid at ${name}`, line: `Line ${name}` }[kind] ?? name, tone], ...figures, loss.armed ? "armed" : ["no", "dim"], [loss.loads, tone]];
  });
  refresh($("losses"), [rows, unanswered], () => [
    table(["Source", ">kW", ">Shed", ">Nadir", ">Reserve", "Fast trip", "*Loads that would go"], rows.slice(0, MOST_ROWS)), more(rows.length, "sources"),
    unanswered > 0 && rows.length > 0 && note(`The loads of buses that are silent or run an older gridshed (${unanswered}) are not named.`, "stale"),
  ]);
}

function breakerState(load) {
  if (load.state === "failed-to-close") return ["did not close", "alarm"];
  if (load.failed) return ["did not obey", "alarm"];
  if (load.unknown) return ["unknown", "stale"];
  if (load.state) return { held: ["held open", "set"], stranded: ["stranded", "alarm"], closing: ["closing", "shed"] }[load.state];
  return load.open ? (load.shed ? ["shed", "shed"] : ["open"]) : [load.shed ? "opening" : "closed", load.shed && "shed"];
}

export function showLoads(site, view, actions) {
  const name = view.selected, bus = view.buses.get(name), wanted = $("filter").value.trim().toLowerCase();
  $("load-title").textContent = bus ? `Loads at bus ${name}` : "Load by grade";
  $("filter").hidden = !bus;
  if (!bus) return showGrades(view);
  if (bus.stale) return refresh($("loads"), bus.stale, () => note(`No data. ${sentence(bus.stale)}`, "stale"));
  const barred = new Set(site.buses.find((each) => each.name === name).feeders.filter((feeder) => feeder.never_shed)
    .flatMap((feeder) => (feeder.count > 1 ? Array.from({ length: feeder.count }, (_, n) => `${feeder.name}-${n + 1}`) : feeder.name)));
  const states = breakers(bus), abnormal = (load) => load.open || load.unknown || load.shed || load.failed || load.inhibited;
  const loads = view.loadList.map(([label, grade, size, sheddable, tookMs], n) => ({ label, grade, size: kw(size), sheddable, tookMs, ...states[n] }))
    .filter((load) => load.label.toLowerCase().includes(wanted));
  // In a short list every row keeps its place, so that no other load's button comes under the pointer.
  loads.sort((a, b) => (view.loadList.length > SHORT_LIST && abnormal(b) - abnormal(a)) || b.grade - a.grade);
  const shown = loads.slice(0, MOST_ROWS);
  const button = (load, action, words) => html("button", {
    "data-action": action, "aria-label": `${words} ${load.label}`,
    click: () => actions.command({ action, target: load.label, ...(action === "close" && actions.forced()) }, name),
  }, words);
  const buttons = (load) => (barred.has(load.label) && !load.inhibited ? html("span", { class: "dim" }, "never shed") : view.live && html("span", { class: "pair" },
    bus.switchable && !load.inhibited && !load.unknown && (load.open ? (load.shed || load.state) && button(load, "close", "Close") : button(load, "open", "Open")),
    load.inhibited ? button(load, "release", "Release") : button(load, "inhibit", "Inhibit")));
  // Power changes all the time, and is written in place, so that a button is not replaced while it is pressed.
  refresh($("loads"), [name, shown.map((load) => ({ ...load, size: null })), loads.length, view.live, bus.switchable], () => [
    table(["*Load", ">Grade", ">kW", "Breaker", ""], shown.map((load) => [
      html("span", {}, load.label, load.inhibited && html("b", { class: "set" }, " inhibited"),
        load.tookMs != null && html("small", { class: "dim" }, `took ${fixed(load.tookMs, 0)} ms`)),
      String(load.grade), ["", "size"], breakerState(load), buttons(load),
    ])),
    more(loads.length, "loads"),
    view.live && !bus.switchable && note("This bus runs an older gridshed, which cannot open or close one load."),
  ]);
  return $("loads").querySelectorAll(".size").forEach((cell, n) => { cell.textContent = shown[n].size; });
}

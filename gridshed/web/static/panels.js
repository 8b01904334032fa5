// The figures, lists and tables. Each takes a view: `buses`, `records`, `loadList`, `selected`, and `live` if it may be commanded.

import { $, age, breakers, fixed, html, kw, note, refresh, sentence, table, utc } from "./dom.js";

const MOST_ROWS = 200, MOST_NAMED = 6;
const RECORD_TONES = { alarm: "alarm", "event-start": "alarm", trip: "shed", command: "set" };

const sum = (values) => values.reduce((a, b) => a + b, 0);
const fresh = (view) => [...view.buses.values()].filter((bus) => !bus.stale);
const more = (count, what) => count > MOST_ROWS && note(`${count - MOST_ROWS} more ${what} are not shown.`);
const busLink = (name, actions) => html("button", { class: "link", click: () => actions.select(name, true) }, name);

export function showFigures(site, view) {
  const buses = fresh(view), total = view.buses.size, all = buses.length === total;
  const readings = buses.map((bus) => bus.frequency_hz).filter((hz) => hz != null).sort((a, b) => a - b);
  const [lowest, highest, middle] = [readings[0], readings.at(-1), readings[readings.length >> 1]];
  const count = (test) => buses.filter(test).length, most = (key) => Math.max(...buses.map((bus) => bus[key]));
  const armed = count((bus) => bus.mode === "armed"), modes = new Set(buses.map((bus) => bus.mode));
  const grids = new Set(buses.map((bus) => bus.grid)), shed = sum(buses.map((bus) => bus.shed_kw));
  const state = ["event", "restoring", "shed"].find((each) => count((bus) => bus.state === each)) ?? "normal";
  const event = state === "event", apart = highest - lowest > 0.3;
  const figures = [
    ["Frequency", `${apart ? `${fixed(lowest, 1)}–${fixed(highest, 1)}` : fixed(middle, 2)} Hz`,
      middle == null ? "stale" : lowest < site.thresholds.trigger ? "alarm" : ""],
    ["State", state, event ? "alarm" : state === "normal" ? "" : "shed"],
    ["Mode", modes.size > 1 ? `${armed}/${total} armed` : [...modes][0], armed < buses.length ? "set" : ""],
    ["Grid", grids.size > 1 ? "mixed" : [...grids][0], grids.has("unknown") ? "stale" : ""],
    ["Deficit", `${kw(most("deficit_kw"))} kW`, event ? "shed" : ""],
    ["Required", `${kw(most("required_kw"))} kW`, event ? "shed" : ""],
    ["Shed", `${all ? "" : "≥ "}${kw(shed)} kW`, shed ? "shed" : ""],
  ].map((figure) => (buses.length ? figure : [figure[0], "–", "stale"]));
  figures.push(["Buses with data", `${buses.length}/${total}`, all ? "" : "stale"]);
  refresh($("figures"), figures, () => figures.map(([name, value, tone]) =>
    html("div", { class: tone }, html("dt", {}, name), html("dd", {}, value))));
}

/** One fault that many buses report is one row. New alarms come first, the latest at the top. */
export function alarmsOf(view) {
  const groups = new Map();
  for (const [name, bus] of view.buses) {
    for (const alarm of bus.alarms ?? []) {
      const standing = bus.stale ? "last known" : alarm.acknowledged ? "acknowledged" : "new";
      const key = JSON.stringify([alarm.alarm, alarm.text, standing]);
      const group = groups.get(key) ?? groups.set(key, { ...alarm, standing, buses: [] }).get(key);
      group.buses.push(name);
      group.since_utc_s = Math.min(group.since_utc_s, alarm.since_utc_s);
    }
  }
  return [...groups.values()].sort((a, b) => (b.standing === "new") - (a.standing === "new") || b.since_utc_s - a.since_utc_s);
}

function alarmRow({ alarm, text, standing, buses, since_utc_s: since }, live, actions) {
  const acknowledge = () => actions.command({ action: "acknowledge", target: alarm }, buses.length > 1 ? null : buses[0]);
  return html("div", { class: `alarm-row ${{ new: "new", "last known": "silent" }[standing] ?? ""}` },
    html("p", {}, html("b", {}, "At bus ", buses.slice(0, MOST_NAMED).map((name, n) => [n > 0 && ", ", busLink(name, actions)]),
      buses.length > MOST_NAMED && ` and ${buses.length - MOST_NAMED} more`), ` ${sentence(text)}`),
    html("p", { class: "dim" }, `${utc(since * 1000, 5)} · ${alarm}`),
    standing === "new" ? live && html("button", { click: acknowledge }, "Acknowledge") : html("span", { class: "dim" }, standing));
}

/** Gives the number of alarms that wait to be acknowledged. */
export function showAlarms(view, actions) {
  const silent = [...view.buses].filter(([, bus]) => bus.stale && !view.lost).map(([name, bus]) => [name, bus.stale]);
  const alarms = alarmsOf(view), waiting = alarms.filter((alarm) => alarm.standing === "new").length;
  $("alarm-title").textContent = `Alarms${alarms.length ? `: ${alarms.length}, ${waiting} new` : ""}`;
  $("alarm-title").className = waiting ? "alarm" : "";
  $("acknowledge-all").disabled = !view.live || !waiting;
  const silentRow = (who, words) => html("div", { class: "alarm-row silent" }, html("p", {}, html("b", {}, "No data from ", who), ` ${words}`));
  refresh($("alarms"), [silent, alarms.slice(0, MOST_ROWS), alarms.length, view.live, view.lost], () => [
    view.lost && note("Present alarms are not known.", "stale"),
    silent.length > 2 ? silentRow(`${silent.length} buses`, "Data quality gives the causes.")
      : silent.map(([name, cause]) => silentRow(["bus ", busLink(name, actions)], sentence(cause))),
    alarms.slice(0, MOST_ROWS).map((alarm) => alarmRow(alarm, view.live, actions)), more(alarms.length, "alarms"),
    !alarms.length && !silent.length && !view.lost && note("No alarms."),
  ]);
  return waiting;
}

export function showLog(view, actions) {
  const records = view.records.slice(-MOST_ROWS).reverse();
  refresh($("log"), records, () => (records.length ? table(["UTC", "Bus", "*What happened"], records.map((record) => [
    [utc(Math.round(record.utc_s * 1000), 5, 23), "dim"], busLink(record.bus, actions),
    html("span", { class: RECORD_TONES[record.kind] }, record.text),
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
    note("Choose a bus in the diagram to see or inhibit its loads."),
  ]);
}

export function showLoads(view, actions) {
  const name = view.selected, bus = view.buses.get(name), wanted = $("filter").value.trim().toLowerCase();
  $("load-title").textContent = bus ? `Loads at bus ${name}` : "Load by grade";
  $("filter").hidden = !bus;
  if (!bus) return showGrades(view);
  if (bus.stale) return refresh($("loads"), bus.stale, () => note(`No data. ${sentence(bus.stale)}`, "stale"));
  const states = breakers(bus), abnormal = (load) => load.open || load.unknown || load.shed || load.failed || load.inhibited;
  const loads = view.loadList.map(([label, grade, size, sheddable], n) => ({ label, grade, size: kw(size), sheddable, ...states[n] }))
    .filter((load) => load.label.toLowerCase().includes(wanted))
    .sort((a, b) => abnormal(b) - abnormal(a) || b.grade - a.grade);
  const state = (load) => (load.failed ? ["did not obey", "alarm"] : load.unknown ? ["unknown", "stale"]
    : load.open ? (load.shed ? ["shed", "shed"] : ["open"]) : [load.shed ? "opening" : "closed", load.shed && "shed"]);
  const button = (load) => view.live && (load.sheddable || load.inhibited) && html("button", {
    click: () => actions.command({ action: load.inhibited ? "release" : "inhibit", target: load.label }, name),
  }, load.inhibited ? "Release" : "Inhibit");
  return refresh($("loads"), [name, loads.slice(0, MOST_ROWS), loads.length, view.live], () => [
    table(["*Load", ">Grade", ">kW", "Breaker", ""], loads.slice(0, MOST_ROWS).map((load) => [
      html("span", {}, load.label, load.inhibited && html("b", { class: "set" }, " inhibited")),
      String(load.grade), load.size, state(load), button(load) || [load.sheddable ? "" : "never shed", "dim"],
    ])),
    more(loads.length, "loads"),
  ]);
}

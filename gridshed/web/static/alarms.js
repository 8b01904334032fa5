// The list of alarms: one row for one cause, the urgent first.

import { $, busLink, html, local, note, refresh, sentence } from "./dom.js";

const MOST_ROWS = 200, MOST_NAMED = 6;
const PRIORITIES = ["high", "medium", "low"];

const code = (alarm) => alarm.split(":")[0];
export const priorityOf = (site, alarm) => ["high", "low"].find((each) => site.alarms[each].includes(code(alarm))) ?? "medium";

/** An alarm that many buses raise is one row, with each different text and the buses that give it. */
export function alarmsOf(site, view) {
  const rows = new Map();
  for (const [name, bus] of view.buses) {
    for (const { alarm, text, acknowledged, passed, since_utc_s: since } of bus.alarms ?? []) {
      const standing = bus.stale ? "last known" : acknowledged ? "acknowledged" : "new", key = `${standing} ${alarm}`;
      if (!rows.has(key)) rows.set(key, { alarm, standing, since, priority: priorityOf(site, alarm), passed: true, buses: [], texts: new Map() });
      const row = rows.get(key);
      Object.assign(row, { since: Math.min(row.since, since), passed: row.passed && !!passed });
      row.buses.push(name);
      row.texts.set(text, [...(row.texts.get(text) ?? []), name]);
    }
  }
  const rank = (row) => (row.standing === "new" ? 0 : PRIORITIES.length) + PRIORITIES.indexOf(row.priority);
  return [...rows.values()].sort((a, b) => rank(a) - rank(b) || b.since - a.since).map((row) => ({
    ...row, since: Math.floor(row.since), texts: site.alarms.alike.includes(row.alarm) ? [[[...row.texts.keys()].sort()[0], row.buses]] : [...row.texts],
  }));
}

function alarmRow({ alarm, texts, standing, priority, passed, buses, since }, view, actions) {
  const acknowledge = () => actions.command({ action: "acknowledge", target: alarm }, buses.length > 1 ? null : buses[0]);
  const where = (names) => (names.length > 2 && names.length === view.buses.size ? "At every bus" : [
    "At bus ", names.slice(0, MOST_NAMED).map((name, n) => [n > 0 && ", ", busLink(name, actions)]),
    names.length > MOST_NAMED && ` and ${names.length - MOST_NAMED} more`,
  ]);
  return html("div", { class: `alarm-row ${priority} ${{ new: "new", "last known": "silent" }[standing] ?? ""}` },
    html("div", {}, texts.slice(0, MOST_NAMED).map(([text, names]) => html("p", {}, html("b", {}, where(names)), ` ${sentence(text)}`)),
      texts.length > MOST_NAMED && html("p", {}, `And at ${texts.slice(MOST_NAMED).flatMap(([, names]) => names).length} more buses.`)),
    html("p", { class: "dim" }, html("span", { class: "priority" }, priority), ` ${local(since * 1000, 5)} · ${alarm}${passed ? " · passed" : ""}`),
    standing === "new" ? view.live && html("button", { click: acknowledge }, "Acknowledge") : html("span", { class: "dim" }, standing));
}

/** Gives the number of alarms that wait to be acknowledged. */
export function showAlarms(site, view, actions) {
  const silent = [...view.buses].filter(([, bus]) => bus.stale && !view.lost).map(([name, bus]) => [name, bus.stale]);
  const alarms = alarmsOf(site, view), waiting = alarms.filter((alarm) => alarm.standing === "new");
  $("alarm-title").textContent = `Alarms${alarms.length ? `: ${alarms.length}, ${waiting.length} new` : ""}`;
  $("alarm-title").className = { high: "alarm", medium: "warn" }[waiting[0]?.priority] ?? "";
  $("acknowledge-all").disabled = !view.live || !waiting.length;
  const silentRow = (who, words) => html("div", { class: "alarm-row silent" }, html("p", {}, html("b", {}, "No data from ", who), ` ${words}`));
  refresh($("alarms"), [silent, alarms.slice(0, MOST_ROWS), alarms.length, view.live, view.lost], () => [
    view.lost && note("Present alarms are not known.", "stale"),
    silent.length > 2 ? silentRow(`${silent.length} buses`, "Data quality gives the causes.")
      : silent.map(([name, cause]) => silentRow(["bus ", busLink(name, actions)], sentence(cause))),
    alarms.slice(0, MOST_ROWS).map((alarm) => alarmRow(alarm, view, actions)),
    alarms.length > MOST_ROWS && note(`${alarms.length - MOST_ROWS} more alarms are not shown.`),
    !alarms.length && !silent.length && !view.lost && note("No alarms."),
  ]);
  return waiting.length;
}

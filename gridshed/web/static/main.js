// Polls the console's server, and draws either the present or a moment of a past event.

import { alarmsOf, priorityOf, showAlarms } from "./alarms.js";
import { command, forced, wireCommands } from "./commands.js";
import { Diagram } from "./diagram.js";
import { $, age, ask, html, local, zone } from "./dom.js";
import { showFigures, showLoads, showLog, showLosses, showQuality } from "./panels.js";
import { listEvents } from "./past.js";
import { drawTrend } from "./trend.js";

const LOST_MS = 2500, TREND_MS = 600000, APART_HZ = 0.2;
const RIG_TEXTS = {
  ready: "Test rig: the plant is simulated, and undisturbed.",
  running: "Test rig: the scenario is running.",
  over: "Test rig: the scenario is over. Look at it under Past events, or restore the load. Ctrl-C in the terminal ends the rig.",
};
const pause = (ms) => new Promise((resolve) => { setTimeout(resolve, ms); });

let site;
while (!(site = await ask("site", null, 10000).catch(() => null))) await pause(1000);
let state = null, stateFor = "", heardAt = -Infinity, samples = [], selected = "", past = null, tab = "log";
const diagram = new Diagram(site, select, (alarm) => priorityOf(site, alarm)), actions = { select, command, forced };

function select(name, reveal = false) {
  $("scope").value = selected = name;
  $("filter").value = "";
  if (reveal) diagram.reveal(name);
  draw();
  // On a phone its loads are a screen or more away.
  if (name && !reveal) $("load-panel").scrollIntoView({ block: "nearest" });
}

function liveView(silentMs) {
  const lost = silentMs > LOST_MS, given = new Map(Object.entries(state.buses));
  const unheard = (bus) => ({ ...bus, stale: "the console does not answer", age_s: bus.age_s == null ? null : Math.round(bus.age_s + silentMs / 1000) });
  const buses = new Map(site.buses.map(({ name }) => [name, lost ? unheard(given.get(name)) : given.get(name)]));
  const { records, losses, unanswered } = state;
  return { buses, records, losses: lost ? [] : losses, unanswered, selected, loadList: stateFor === selected ? state.load_list : [], live: !lost, lost };
}

function liveTrend(silentMs) {
  const to = state.now_ms + silentMs, from = to - 1000 * $("span").value;
  const shown = samples.filter(([t]) => t >= from - 500);
  if (silentMs > LOST_MS) shown.push([state.now_ms, null, null]);
  // The highest reading gets a curve of its own only where buses really differ, as islands do, not where all move quickly.
  const apart = (high, n) => high > Math.max(...shown.slice(Math.max(n - 2, 0), n + 3).map(([, low]) => low)) + APART_HZ;
  const curves = [shown.map(([t, low]) => [t, low]), shown.map(([t, , high], n) => [t, apart(high, n) ? high : null])];
  return { from, to, zero: to, zeroLabel: "now", curves };
}

function showBanners(present, silentMs, t) {
  $("lost").hidden = !present.lost;
  $("lost").textContent = `No word from the console for ${age(silentMs / 1000)}. Nothing here is live. Protection does not depend on the console.`;
  $("rig").hidden = !state.rig || !!past || present.lost;
  $("rig-text").textContent = RIG_TEXTS[state.rig] ?? "";
  $("disturb").hidden = state.rig !== "ready";
  $("past").hidden = $("slider").hidden = !past;
  $("span").hidden = !!past;
  document.body.classList.toggle("past", !!past);
  $("clock").textContent = past ? `${local(t, 0, 22)} ${zone(t)}` : `${local(state.utc_ms, 0, 19)} ${zone(state.utc_ms)}`;
  if (!past) return;
  // The past must not hide the present.
  const now = [...present.buses.values()], offset = (t - past.start) / 1000;
  const alarms = alarmsOf(site, present).filter((alarm) => alarm.standing === "new").length;
  $("past-text").textContent = [
    `PAST EVENT of ${local(past.start, 0, 19)} ${zone(past.start)}, at ${offset < 0 ? "−" : "+"}${Math.abs(offset).toFixed(2)} s.`,
    now.some((bus) => !bus.stale && bus.state === "event") && "AN EVENT IS IN PROGRESS NOW.",
    alarms && `New alarms now: ${alarms}.`,
    past.problems[0], past.problems.length > 1 && `(${past.problems.length - 1} more such notes.)`,
  ].filter(Boolean).join(" ");
}

function draw() {
  if (!state) return;
  const silentMs = performance.now() - heardAt, t = $("slider").valueAsNumber;
  const present = liveView(silentMs), view = past ? past.view(t, selected) : present;
  showBanners(present, silentMs, t);
  showFigures(site, view);
  const waiting = showAlarms(site, view, actions);
  document.title = `${past ? "Past event · " : view.lost ? "NO DATA · " : waiting ? `(${waiting}) ` : ""}${site.name} · gridshed`;
  $("commands").disabled = !view.live;
  showLoads(site, view, actions);
  showLosses(view);
  if (tab === "log") showLog(view, actions);
  if (tab === "quality") showQuality(view, actions);
  diagram.show(view.buses, selected);
  drawTrend(site, past ? past.trend(t, selected) : liveTrend(silentMs));
}

function openPast(event) {
  past = event;
  Object.assign($("slider"), { min: event.from, max: event.to, value: event.start });
  showTab("log");
  $("slider").focus();
}

function showTab(chosen) {
  tab = chosen;
  for (const name of ["log", "quality", "events"]) {
    $(name).hidden = name !== tab;
    $(`tab-${name}`).setAttribute("aria-selected", name === tab);
  }
  if (tab === "events") listEvents(site, openPast);
  draw();
}

async function poll() {
  const askedAt = performance.now(), bus = selected;
  const answer = await ask(`state?bus=${encodeURIComponent(bus)}&after_ms=${samples.at(-1)?.[0] ?? 0}`, null, 5000);
  if (answer.run !== site.run) return location.reload(); // The console has restarted, perhaps with another site file.
  [state, stateFor, heardAt] = [answer, bus, askedAt];
  samples = [...samples.filter(([t]) => t > answer.now_ms - TREND_MS), ...answer.trend];
}

$("site-name").textContent = $("site-name").title = site.name;
$("scope").append(html("option", { value: "" }, "Whole site"), ...site.buses.map(({ name }) => html("option", { value: name }, `Bus ${name}`)));
$("scope").onchange = () => select($("scope").value, true);
for (const name of ["log", "quality", "events"]) $(`tab-${name}`).onclick = () => showTab(name);
for (const name of ["slider", "filter", "span"]) $(name).oninput = draw;
$("go-live").onclick = () => { past = null; draw(); };
wireCommands(site);
// On a timer of its own, so that a request that hangs cannot leave old values looking fresh.
setInterval(() => performance.now() - heardAt > LOST_MS && draw(), 500);
for (;;) {
  await poll().then(draw, () => {});
  await pause(site.buses.length > 100 ? 1000 : 250);
}

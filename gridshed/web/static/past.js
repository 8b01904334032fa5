// Past events: the list, and the site as it was at any moment of one.

import { $, ask, html, kw, local, note, sentence, table } from "./dom.js";

const MOST_CURVES = 12;
let turn = 0;

export class PastEvent {
  constructor(site, event, answer) {
    this.site = site;
    this.start = event.start_utc_ms;
    [this.from, this.to] = event.window_ms;
    this.problems = answer.problems;
    this.buses = new Map(Object.entries(answer.buses));
    for (const bus of this.buses.values()) {
      let state = {};
      bus.frames = bus.frames.map(([t, changes]) => [t, (state = { ...state, ...changes })]);
    }
    this.records = [...this.buses].flatMap(([name, bus]) => bus.records.map((record) => ({ ...record, bus: name })))
      .sort((a, b) => a.utc_s - b.utc_s);
  }

  view(t, selected) {
    const buses = new Map(this.site.buses.map(({ name }) => {
      const bus = this.buses.get(name), frame = bus?.frames.findLast(([at]) => at <= t);
      return [name, frame && t - frame[0] < 3 * bus.step_ms ? frame[1] : { stale: "nothing is recorded for this moment" }];
    }));
    const records = this.records.filter((record) => record.utc_s * 1000 <= t);
    return { buses, records, selected, loadList: buses.get(selected)?.load_list ?? [], live: false };
  }

  trend(t, selected) {
    const all = [...this.buses.values()].filter((bus) => bus.frequency.length), every = Math.ceil(all.length / MOST_CURVES);
    const chosen = this.buses.has(selected) ? [this.buses.get(selected)] : all.filter((_, n) => n % every === 0);
    const trips = new Set(this.records.filter((record) => record.kind === "trip").map((record) => Math.round(record.utc_s * 50) * 20));
    return { from: this.from, to: this.to, zero: this.start, zeroLabel: "start", curves: chosen.map((bus) => bus.frequency), trips, cursor: t };
  }
}

export async function listEvents(site, opened) {
  const panel = $("events"), mine = ++turn;
  const failed = (error) => note(error.status ? sentence(error.message) : "The console does not answer.", "stale");
  const open = async (event, button) => {
    const asked = ++turn;
    Object.assign(button, { disabled: true, textContent: "Reading…" });
    try {
      const answer = await ask(`frames?since_ms=${event.window_ms[0]}&until_ms=${event.window_ms[1]}`, null, 600000);
      if (asked === turn) opened(new PastEvent(site, event, answer));
    } catch (error) {
      panel.prepend(failed(error));
    }
    Object.assign(button, { disabled: false, textContent: "Show" });
  };
  panel.replaceChildren(note("Reading the journals…"));
  try {
    const { events, problems } = await ask("events", null, 600000);
    const rows = events.map((event) => [
      html("button", { click: (click) => open(event, click.target) }, "Show"), local(event.start_utc_ms, 0, 19),
      `${((event.end_utc_ms - event.start_utc_ms) / 1000).toFixed(1)} s`, `${kw(event.tripped_kw)} kW`, event.text,
    ]);
    const list = rows.length ? table(["", "Time", ">Lasted", ">Tripped", "*How it began"], rows) : note("The journals hold no event.");
    if (mine === turn) panel.replaceChildren(list, ...problems.slice(0, 20).map((text) => note(text, "stale")));
  } catch (error) {
    if (mine === turn) panel.replaceChildren(failed(error));
  }
}

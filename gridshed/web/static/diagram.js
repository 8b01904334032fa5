// The one-line diagram. From afar a bus is a coloured tile; close to, it shows its sources, breakers and loads.

import { $, age, breakers, fixed, kw, refresh, svg } from "./dom.js";

const TILE_W = 168, TILE_H = 170, CELL_W = 216, CELL_H = 192, BAR_Y = 88, MARGIN = 14;
const DETAIL_SCALE = 0.55, LABEL_SCALE = 0.17, MAX_SCALE = 1.7, FIT_SCALE = 1.3;
const MAX_SOURCES = 3, MAX_GRADES = 4;

const short = (text, most) => ([...text].length > most ? `${[...text].slice(0, most - 1).join("")}…` : text);
const text = (x, y, words, tone = "") => svg("text", { x, y, class: tone }, words);
const wire = (d) => svg("path", { d, class: "wire" });
const spread = (n, count) => 8 + ((TILE_W - 16) * (n + 0.5)) / count;
const stateOf = (closed) => (closed == null ? "unknown" : closed ? "closed" : "open");
const breaker = (x, y, state) => svg("rect", { x: x - 6, y: y - 6, width: 12, height: 12, class: `breaker ${state}` });

/** From one busbar's end to another's, along the gaps between tiles. `shift` keeps a radio link beside its line. */
function route(one, other, shift) {
  const [a, b] = one.row < other.row || (one.row === other.row && one.column < other.column) ? [one, other] : [other, one];
  const gap = (CELL_W - TILE_W) / 2, out = a.x + TILE_W, end = [b.x - gap / 2 - 1, b.y + BAR_Y + shift];
  const start = `M${out} ${a.y + BAR_Y + shift}`;
  if (b.column === a.column + 1) {
    if (a.row === b.row) return { d: `M${out} ${a.y + BAR_Y - shift}H${b.x}`, mark: [out + gap, a.y + BAR_Y - shift] };
    return { d: `${start}H${out + gap - shift}V${end[1]}H${b.x}`, mark: end };
  }
  const lane = b.y - (CELL_H - TILE_H) / 2 + shift / 2;
  return { d: `${start}H${out + gap - shift}V${lane}H${b.x - gap - shift}V${end[1]}H${b.x}`, mark: end };
}

function sourceSymbol(x, y, kind) {
  if (kind === "rotating") return [svg("circle", { cx: x, cy: y, r: 10, class: "symbol" }), text(x, y + 4, "G")];
  const marks = {
    tie: `M${x - 9} ${y - 9}l18 18m0 -18l-18 18M${x} ${y - 9}l9 9l-9 9l-9 -9z`,
    inverter: `M${x - 9} ${y + 9}l18 -18M${x - 6} ${y - 6}h6m-6 3h6M${x} ${y + 5}q1.5 -4 3 0t3 0`,
    storage: `M${x - 6} ${y - 2}h12M${x - 3} ${y + 2}h6M${x} ${y - 7}v5m0 4v5`,
  };
  const mark = svg("path", { d: marks[kind], fill: "none", stroke: "currentColor", "stroke-width": 0.9 });
  return [svg("rect", { x: x - 9, y: y - 9, width: 18, height: 18, class: "symbol" }), mark];
}

function drawSources(place, bus) {
  const room = place.sources.length > MAX_SOURCES ? MAX_SOURCES - 1 : MAX_SOURCES;
  const count = Math.min(place.sources.length, MAX_SOURCES), rest = place.sources.length - room;
  const drawn = place.sources.slice(0, room).map((source, n) => {
    const x = spread(n, count), tie = source.kind === "tie";
    const live = bus.sources?.find((each) => each.tie === tie && (tie || each.name === source.name));
    const label = short(source.name, [15, 6, 3][count - 1]) + (live?.kw == null ? "" : ` ${kw(live.kw)}${count < 2 ? " kW" : ""}`);
    return [wire(`M${x} 58V${BAR_Y}`), sourceSymbol(x, 49, source.kind), breaker(x, 73, stateOf(live?.closed)), text(x, 34, label, "dim")];
  });
  return [drawn.flat(2), rest > 0 && text(spread(room, count), 54, `+${rest}`, "dim")];
}

/** One feeder for each grade. Its breaker is dark for the share that is on. */
function drawLoads(place, bus) {
  const grades = bus.grades ?? place.grades.map((grade) => [grade, 0, 0, 1]);
  const groups = grades.slice(0, MAX_GRADES).map((group) => [...group]);
  for (const extra of grades.slice(MAX_GRADES)) for (const n of [1, 2, 3]) groups.at(-1)[n] += extra[n];
  return groups.map(([grade, on, off, unknown], n) => {
    const x = spread(n, groups.length), y = BAR_Y + 16, more = n === MAX_GRADES - 1 && grades.length > MAX_GRADES;
    const state = unknown ? "unknown" : !off ? "closed" : bus.shed_kw ? "shed" : "open";
    const height = (12 * on) / (on + off);
    return [
      wire(`M${x} ${BAR_Y}v30`), breaker(x, y, state),
      !unknown && off > 0 && svg("rect", { x: x - 6, y: y + 6 - height, width: 12, height, class: "part" }),
      svg("path", { d: `M${x - 4} ${BAR_Y + 28}h8l-4 7z`, class: "arrow" }),
      text(x, BAR_Y + 47, `${groups.length < 4 ? "gr. " : "g"}${grade}${more ? "+" : ""}`, "dim"),
      text(x, BAR_Y + 60, unknown ? "?" : off ? `${kw(on)}/${kw(on + off)}` : kw(on), unknown ? "stale" : off && bus.shed_kw ? "shed" : ""),
    ];
  });
}

/** What is abnormal at a bus, worst first, as [words, tone]. */
function flags(bus) {
  if (bus.stale) return [[bus.age_s == null ? "NO DATA" : `NO DATA FOR ${age(bus.age_s)}`, "stale"]];
  const alarms = bus.alarms.length;
  return [
    bus.state === "event" && ["EVENT", "alarm"],
    alarms && [alarms > 1 ? `${alarms} ALARMS` : "ALARM", "alarm"],
    bus.mode !== "armed" && [bus.mode.toUpperCase(), "set"],
    bus.shed_kw && [`${bus.state === "restoring" ? "RESTORING" : "SHED"} ${kw(bus.shed_kw)} kW`, "shed"],
    breakers(bus).some((load) => load.inhibited) && ["INHIBIT", "set"],
  ].filter(Boolean);
}

function drawBus(place, bus, abnormal) {
  const borrowed = bus.frequency_source !== place.name;
  let letters = 0;
  const fitting = abnormal.filter(([words]) => (letters += words.length + 1) <= 23);
  return [
    text(8, 17, short(place.name, 10), "name"),
    text(TILE_W - 8, 17, `${borrowed && bus.frequency_hz != null ? "≈" : ""}${fixed(bus.frequency_hz, 2)} Hz`, borrowed ? "reading stale" : "reading"),
    svg("path", { d: `M0 ${BAR_Y}H${TILE_W}`, class: "busbar" }),
    drawSources(place, bus), drawLoads(place, bus),
    svg("text", { x: TILE_W / 2, y: TILE_H - 6, class: "flag" }, fitting.map(([words, tone], n) => svg("tspan", { class: tone, dx: n && 8 }, words))),
  ].flat(2);
}

export class Diagram {
  constructor(site, select) {
    this.site = site;
    this.root = $("diagram");
    this.places = new Map(site.buses.map((bus) => [bus.name, {
      ...bus, x: bus.column * CELL_W, y: bus.row * CELL_H, content: svg("g", { class: "content" }),
      tile: svg("rect", { width: TILE_W, height: TILE_H, rx: 4, "data-bus": bus.name }, svg("title", {}, `Bus ${bus.name}`)),
    }]));
    const places = [...this.places.values()], between = (a, b, shift) => route(this.places.get(a), this.places.get(b), shift);
    this.width = Math.max(...places.map((place) => place.x)) + TILE_W;
    this.height = Math.max(...places.map((place) => place.y)) + TILE_H;
    this.links = site.links.map(([a, b]) => ({ a, b, ...between(a, b, 12) }));
    this.lines = site.lines.map((line) => ({ ...line, ...between(line.from, line.to, 0) }));
    this.radio = svg("g");
    this.switches = svg("g");
    this.halo = svg("rect", { class: "halo", width: TILE_W + 10, height: TILE_H + 10, rx: 8 });
    this.scene = svg("g", {}, this.radio, this.lines.map(({ d }) => svg("path", { d, class: "line" })), this.switches,
      places.map((place) => svg("g", { transform: `translate(${place.x} ${place.y})` }, place.tile, place.content)), this.halo);
    const hatch = { id: "hatch", width: 12, height: 12, patternUnits: "userSpaceOnUse", patternTransform: "rotate(45)" };
    this.root.append(svg("pattern", hatch, svg("path", { d: "M3 0v12", class: "hatch" })), this.scene);
    this.listen(select);
    this.fit();
  }

  listen(select) {
    let drag = null;
    this.root.addEventListener("pointerdown", (event) => {
      drag = { x: event.clientX, y: event.clientY, from: { ...this.camera }, bus: event.target.dataset.bus ?? "", moved: false };
      this.root.setPointerCapture(event.pointerId);
    });
    this.root.addEventListener("pointermove", (event) => {
      if (!drag) return;
      const dx = event.clientX - drag.x, dy = event.clientY - drag.y;
      drag.moved ||= Math.hypot(dx, dy) > 5;
      if (drag.moved) this.look(drag.from.x + dx, drag.from.y + dy, drag.from.scale);
    });
    this.root.addEventListener("pointerup", () => {
      if (drag && !drag.moved) select(drag.bus, this.camera.scale < DETAIL_SCALE);
      drag = null;
    });
    this.root.addEventListener("pointercancel", () => { drag = null; });
    this.root.addEventListener("wheel", (event) => {
      event.preventDefault();
      const box = this.root.getBoundingClientRect();
      this.zoom(event.deltaY < 0 ? 1.15 : 1 / 1.15, event.clientX - box.left, event.clientY - box.top);
    }, { passive: false });
    $("zoom-in").onclick = () => this.zoom(1.5);
    $("zoom-out").onclick = () => this.zoom(1 / 1.5);
    $("zoom-fit").onclick = () => this.fit();
    $("enlarge").onclick = () => $("enlarge").setAttribute("aria-pressed", $("left").classList.toggle("enlarged"));
    new ResizeObserver(() => this.fitted && this.fit()).observe(this.root);
  }

  get wholeScale() {
    const { clientWidth, clientHeight } = this.root;
    return Math.max(Math.min((clientWidth - 2 * MARGIN) / this.width, (clientHeight - 2 * MARGIN) / this.height, FIT_SCALE), 0.005);
  }

  centre(x, y, scale) {
    this.look(this.root.clientWidth / 2 - x * scale, this.root.clientHeight / 2 - y * scale, scale);
  }

  fit() {
    this.centre(this.width / 2, this.height / 2, this.wholeScale);
    this.fitted = true;
  }

  zoom(factor, aboutX = this.root.clientWidth / 2, aboutY = this.root.clientHeight / 2) {
    const { x, y, scale } = this.camera, next = Math.min(scale * factor, MAX_SCALE);
    if (next <= this.wholeScale) this.fit();
    else this.look(aboutX - ((aboutX - x) * next) / scale, aboutY - ((aboutY - y) * next) / scale, next);
  }

  /** Bring a bus into view, close enough to read. */
  reveal(name) {
    const place = this.places.get(name);
    if (place && (this.camera.scale < DETAIL_SCALE || !this.visible(place, -TILE_W))) {
      this.centre(place.x + TILE_W / 2, place.y + TILE_H / 2, Math.max(this.camera.scale, 0.85));
    }
  }

  look(x, y, scale) {
    this.camera = { x, y, scale };
    this.fitted = false;
    this.scene.setAttribute("transform", `translate(${x} ${y}) scale(${scale})`);
    this.root.classList.toggle("far", scale < DETAIL_SCALE);
    if (this.buses) this.show(this.buses, this.selected);
  }

  visible(place, slack = 0) {
    const { x, y, scale } = this.camera, left = x + place.x * scale, top = y + place.y * scale;
    const [width, height] = this.size ?? [0, 0], [before, after] = [-(TILE_W + slack) * scale, slack * scale];
    return left >= before && top >= before && left <= width + after && top <= height + after;
  }

  show(buses, selected) {
    Object.assign(this, { buses, selected, size: [this.root.clientWidth, this.root.clientHeight] });
    const { scale } = this.camera;
    for (const place of this.places.values()) {
      // An event concerns every bus, so its colour would hide which of them have shed or have alarms.
      const bus = buses.get(place.name), abnormal = flags(bus), tone = `tile ${abnormal.find(([words]) => words !== "EVENT")?.[1] ?? ""}`;
      if (place.tone !== tone) place.tile.setAttribute("class", (place.tone = tone));
      if (scale < LABEL_SCALE || !this.visible(place)) refresh(place.content, null, () => []);
      else if (scale < DETAIL_SCALE) refresh(place.content, "name", () => text(TILE_W / 2, BAR_Y + 10, short(place.name, 6), "large"));
      else refresh(place.content, bus, () => drawBus(place, bus.stale ? {} : bus, abnormal));
    }
    const chosen = this.places.get(selected);
    this.halo.setAttribute("visibility", chosen ? "visible" : "hidden");
    if (chosen) this.halo.setAttribute("transform", `translate(${chosen.x - 5} ${chosen.y - 5})`);
    this.showConnections((name) => (buses.get(name).stale ? {} : buses.get(name)));
  }

  showConnections(known) {
    const tones = this.links.map(({ a, b }) => {
      const heard = [known(a).links?.[b], known(b).links?.[a]];
      return heard.includes(false) ? "alarm" : heard.includes(true) ? "" : "stale";
    });
    refresh(this.radio, tones, () => this.links.map(({ a, b, d, mark }, n) => [
      svg("path", { d, class: `radio ${tones[n]}` }, svg("title", {}, `Radio link ${a} to ${b}`)),
      tones[n] === "alarm" && svg("path", { d: `M${mark[0] - 5} ${mark[1] - 5}l10 10m0 -10l-10 10`, class: "cross" }),
    ]));
    const switched = this.lines.filter((line) => line.breaker);
    refresh(this.switches, switched.map((line) => stateOf(known(line.from).lines?.[line.name])),
      (states) => switched.map((line, n) => breaker(...line.mark, states[n])));
  }
}

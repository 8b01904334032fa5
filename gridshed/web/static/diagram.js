// The one-line diagram. From afar a bus is a coloured tile; close to, it shows its sources, breakers and loads.

import { DETAIL_SCALE, MARGIN, arrange } from "./arrange.js";
import { $, refresh, svg } from "./dom.js";
import { BUSBAR_X, breaker, drawBus, fitted, flags, rowCount, stateOf } from "./tile.js";

const MAX_SCALE = 2;
// From afar a tile has only its name, in letters this high on the screen, if it is wide enough for a few of them.
const LABEL_PX = 10, LABELLED_PX = 17;
// On a phone the page scrolls, so the panel grows to hold every bus, up to this height.
const NARROW = matchMedia("(max-width: 600px)"), MAX_GROWN_PX = 1700, LARGE_SITE_PX = 420;

export class Diagram {
  constructor(site, select, priorityOf) {
    Object.assign(this, { site, priorityOf, root: $("diagram"), radio: svg("g"), wires: svg("g"), switches: svg("g") });
    this.places = new Map(site.buses.map((bus) => {
      const tile = svg("rect", { rx: 4, "data-bus": bus.name }, svg("title", {}, `Bus ${bus.name}`)), content = svg("g", { class: "content" });
      return [bus.name, { ...bus, tile, content, group: svg("g", {}, tile, content) }];
    }));
    this.halo = svg("rect", { class: "halo", rx: 7 });
    this.tiles = svg("g", {}, [...this.places.values()].map((place) => place.group));
    this.scene = svg("g", {}, this.radio, this.tiles, this.wires, this.switches, this.halo);
    const hatch = { id: "hatch", width: 12, height: 12, patternUnits: "userSpaceOnUse", patternTransform: "rotate(45)" };
    this.root.append(svg("pattern", hatch, svg("path", { d: "M3 0v12", class: "hatch" })), this.scene);
    this.listen(select);
    this.fit();
  }

  /** Name every feeder if that can be read. Failing that, show grades if they can. A large site is seen from afar. */
  arrange() {
    const attempt = (named, height) => ({
      named, ...arrange(this.site, (name) => rowCount(this.places.get(name), named), this.root.clientWidth, height, BUSBAR_X),
    });
    const panel = this.root.parentElement, tall = (plan) => plan.height * plan.scale + 2 * MARGIN;
    const grown = NARROW.matches && [true, false].map((named) => attempt(named, Infinity)).find((plan) => tall(plan) <= MAX_GROWN_PX);
    panel.style.flex = NARROW.matches ? `0 0 ${Math.ceil(grown ? tall(grown) : LARGE_SITE_PX)}px` : "";
    const plans = grown ? [grown] : [true, false].map((named) => attempt(named, this.root.clientHeight));
    this.plan = plans.find((plan) => plan.scale >= DETAIL_SCALE) ?? plans[0];
    for (const [name, box] of this.plan.tiles) {
      const place = this.places.get(name);
      place.box = box;
      place.group.setAttribute("transform", `translate(${box.x} ${box.y})`);
      for (const key of ["width", "height"]) place.tile.setAttribute(key, box[key]);
    }
    refresh(this.wires, this.plan.lines, (lines) => [
      lines.map(({ d }) => svg("path", { d, class: "line" })),
      this.plan.junctions.map(([cx, cy]) => svg("circle", { cx, cy, r: 3.5, class: "part" })),
    ]);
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
      // With all in view a finger scrolls the page instead.
      if (drag.moved && !(this.fitted && event.pointerType === "touch")) this.look(drag.from.x + dx, drag.from.y + dy, drag.from.scale);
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
    new ResizeObserver(() => requestAnimationFrame(() => this.fitted && this.fit())).observe(this.root);
  }

  centre(x, y, scale) {
    this.look(this.root.clientWidth / 2 - x * scale, this.root.clientHeight / 2 - y * scale, scale);
  }

  fit() {
    this.arrange();
    this.centre(this.plan.width / 2, this.plan.height / 2, this.plan.scale);
    this.fitted = true;
    this.root.classList.add("whole");
  }

  zoom(factor, aboutX = this.root.clientWidth / 2, aboutY = this.root.clientHeight / 2) {
    const { x, y, scale } = this.camera, next = Math.min(scale * factor, MAX_SCALE);
    if (next <= this.plan.scale) this.fit();
    else this.look(aboutX - ((aboutX - x) * next) / scale, aboutY - ((aboutY - y) * next) / scale, next);
  }

  /** Bring a bus into view, close enough to read. */
  reveal(name) {
    const box = this.places.get(name)?.box;
    if (box && (this.camera.scale < DETAIL_SCALE || !(this.fitted || this.visible(box, true)))) {
      this.centre(box.x + box.width / 2, box.y + box.height / 2, Math.max(this.camera.scale, 0.85));
    }
  }

  look(x, y, scale) {
    this.camera = { x, y, scale };
    this.fitted = false;
    this.scene.setAttribute("transform", `translate(${x} ${y}) scale(${scale})`);
    this.root.setAttribute("class", scale < DETAIL_SCALE ? "far" : "");
    // From afar a tile has no busbar for a line to reach, and the line would strike out its name.
    if (scale < DETAIL_SCALE) this.tiles.before(this.wires);
    else this.tiles.after(this.wires);
    if (this.buses) this.show(this.buses, this.selected);
  }

  visible(box, wholly = false) {
    const { x, y, scale } = this.camera, [width, height] = this.size ?? [0, 0];
    const [left, top] = [x + box.x * scale, y + box.y * scale], [right, bottom] = [left + box.width * scale, top + box.height * scale];
    return wholly ? left >= 0 && top >= 0 && right <= width && bottom <= height : right >= 0 && bottom >= 0 && left <= width && top <= height;
  }

  show(buses, selected) {
    Object.assign(this, { buses, selected, size: [this.root.clientWidth, this.root.clientHeight] });
    const { scale } = this.camera, { named } = this.plan;
    for (const place of this.places.values()) {
      // An event concerns every bus, so its colour would hide which of them have shed or have alarms.
      const bus = buses.get(place.name), abnormal = flags(bus, this.priorityOf), { box } = place;
      const tone = `tile ${abnormal.find(([words]) => words !== "EVENT")?.[1] ?? ""}${place.sources.length ? " fed" : ""}`;
      if (place.tone !== tone) place.tile.setAttribute("class", (place.tone = tone));
      if (box.width * scale < LABELLED_PX || !this.visible(box)) refresh(place.content, null, () => []);
      else if (scale < DETAIL_SCALE) refresh(place.content, [scale, box], () => this.label(place, scale));
      else refresh(place.content, [bus, box, named], () => drawBus(place, box, bus.stale ? {} : bus, abnormal, named));
    }
    const chosen = this.places.get(selected)?.box;
    this.halo.setAttribute("visibility", chosen ? "visible" : "hidden");
    const around = chosen && { x: chosen.x - 4, y: chosen.y - 4, width: chosen.width + 8, height: chosen.height + 8 };
    for (const [key, value] of Object.entries(around ?? {})) this.halo.setAttribute(key, value);
    this.showConnections((name) => (buses.get(name).stale ? {} : buses.get(name)));
  }

  label({ name, box }, scale) {
    const px = Math.min(LABEL_PX, (box.width * scale) / 2.1), size = px / scale, words = fitted(name, box.width * scale, `${px}px`);
    return svg("text", { x: box.width / 2, y: box.height / 2 + size / 3, class: "large", "font-size": size }, words);
  }

  showConnections(known) {
    const tones = this.plan.links.map(({ a, b }) => {
      const heard = [known(a).links?.[b], known(b).links?.[a]];
      return heard.includes(false) ? "alarm" : heard.includes(true) ? "" : "stale";
    });
    refresh(this.radio, [tones, this.plan.width, this.plan.height], () => this.plan.links.map(({ a, b, d, mark }, n) => [
      svg("path", { d, class: `radio ${tones[n]}` }, svg("title", {}, `Radio link ${a} to ${b}`)),
      tones[n] === "alarm" && svg("path", { d: `M${mark[0] - 5} ${mark[1] - 5}l10 10m0 -10l-10 10`, class: "cross" }),
    ]));
    const switched = this.plan.lines.filter((line) => line.breaker);
    refresh(this.switches, switched.map((line) => [...line.mark, stateOf(known(line.from).lines?.[line.name])]),
      (marks) => marks.map((mark) => breaker(...mark)));
  }
}

// Where the tiles and wires of the one-line diagram go, so that it fills its panel. Nothing here touches the page.

export const HEAD_H = 46, FOOT_H = 19, MARGIN = 10;
/** Below this scale a tile's text cannot be read. */
export const DETAIL_SCALE = 0.68;
const ROW_H = 18, MAX_ROW_H = 48, MIN_TILE_W = 186, MAX_TILE_W = 380, MAX_FIT_SCALE = 1.35;
const GUTTER = 16, TRACK = 11, RADIO_TRACK = 4, MAX_TRACKS = 5, BREAKER_W = 13;
// How far below a tile's top each kind of wire leaves on the right and arrives on the left. They differ, so that two
// wires that pass in one gutter never look joined.
const PORTS = { line: { out: 32, in: 41 }, radio: { out: 9, in: 15 } };
// What makes one grid better than another, beside its scale: few empty cells, and few bends in its lines.
const FILL_WEIGHT = 0.4, BEND_COST = 0.3;
const MAX_WRAPPED_BUSES = 100;

const total = (values) => values.reduce((a, b) => a + b, 0);

/** A wire's legs through the gutters. Gutter n is left of column n, and lane n is above row n. */
function legs(wire, cells) {
  const [one, other] = [wire.a, wire.b].map((name) => ({ name, ...cells.get(name) }));
  const [a, b] = one.column < other.column || (one.column === other.column && one.row < other.row) ? [one, other] : [other, one];
  const down = (column, from, to) => ({ way: `gutter ${column}`, span: [Math.min(from, to), Math.max(from, to)] });
  if (b.column === a.column) return { a, b, shape: "beside", legs: [down(a.column, a.row, b.row)] };
  if (b.column === a.column + 1) return a.row === b.row ? { a, b, shape: "straight", legs: [] } : { a, b, shape: "step", legs: [down(b.column, a.row, b.row)] };
  const lane = a.row === b.row ? a.row : a.row < b.row ? b.row : b.row + 1;
  const along = { way: `lane ${lane}`, span: [a.column + 1, b.column] };
  return { a, b, lane, shape: "round", legs: [down(a.column + 1, a.row, lane - 0.5), along, down(b.column, lane - 0.5, b.row)] };
}

/** Give each leg the first track of its gutter or lane that is free along it. Plain lines of one bus may share. */
function lay(wires) {
  const ways = new Map();
  for (const wire of wires) {
    for (const leg of wire.legs) {
      const tracks = ways.get(leg.way) ?? ways.set(leg.way, []).get(leg.way);
      const clear = ([other, span]) => span[1] < leg.span[0] || span[0] > leg.span[1]
        || (other.a.name === wire.a.name && other.shape === wire.shape && !other.breaker && !wire.breaker);
      const free = tracks.findIndex((taken) => taken.every(clear));
      leg.track = free >= 0 ? free : tracks.length < MAX_TRACKS ? tracks.push([]) - 1 : MAX_TRACKS - 1;
      tracks[leg.track].push([wire, leg.span]);
    }
  }
  return (way) => ways.get(way)?.length ?? 0;
}

/** The sizes that follow from putting each bus in a cell, and the scale at which they fit the panel. */
function measure(site, cells, rowsOf, [width, height]) {
  const route = (wire) => ({ ...wire, ...legs(wire, cells) });
  const lines = site.lines.map((line) => route({ ...line, a: line.from, b: line.to })), links = site.links.map(([a, b]) => route({ a, b }));
  const [lineTracks, radioTracks] = [lay(lines), lay(links)];
  const rows = [];
  for (const [name, { row }] of cells) rows[row] = Math.max(rows[row] ?? 0, rowsOf(name));
  const columns = Math.max(...[...cells.values()].map((cell) => cell.column)) + 1;
  const room = (way, n) => (n ? GUTTER : 0) + TRACK * lineTracks(way) + RADIO_TRACK * radioTracks(way) + (!n && lineTracks(way) ? TRACK / 2 : 0);
  const gutters = Array.from({ length: columns }, (_, n) => room(`gutter ${n}`, n));
  // The breaker of a straight line stands after every branch that leaves it.
  const guarded = new Set(lines.filter((line) => line.breaker && line.shape === "straight").map((line) => line.b.column));
  for (const column of guarded) gutters[column] += BREAKER_W;
  const counts = Array.from(rows, (count) => count ?? 0), lanes = counts.map((_, n) => room(`lane ${n}`, n));
  const fixedH = total(lanes) + counts.length * (HEAD_H + FOOT_H);
  const scale = Math.min(width / (total(gutters) + columns * MIN_TILE_W), height / (fixedH + ROW_H * total(counts)), MAX_FIT_SCALE);
  return { cells, lines, links, lineTracks, guarded, gutters, lanes, counts, fixedH, scale };
}

function merit({ scale, cells, gutters, counts, lines }) {
  const bends = total(lines.map((line) => line.legs.length)) / Math.max(lines.length, 1);
  return (scale * (cells.size / gutters.length / counts.length) ** FILL_WEIGHT) / (1 + BEND_COST * bends);
}

/** The buses as their feeders run, or wrapped into rows or columns, whichever reads best in this panel. */
function bestGrid(site, rowsOf, size) {
  const grids = [measure(site, new Map(site.buses.map((bus) => [bus.name, bus])), rowsOf, size)], count = site.buses.length;
  for (let wrap = count > MAX_WRAPPED_BUSES ? 0 : Math.min(count, Math.ceil(3 * Math.sqrt(count))); wrap > 0; wrap--) {
    for (const [along, across] of [["column", "row"], ["row", "column"]]) {
      const cells = site.order.map((bus, n) => [site.buses[bus].name, { [along]: n % wrap, [across]: Math.floor(n / wrap) }]);
      grids.push(measure(site, new Map(cells), rowsOf, size));
    }
  }
  // From afar the shape of the feeders is all that there is to see.
  return grids.filter((grid) => grid.scale >= DETAIL_SCALE).sort((a, b) => merit(b) - merit(a))[0] ?? grids[0];
}

/** One column, as tall as it needs: for a page that scrolls. */
function oneColumn(site, rowsOf, width) {
  const grid = measure(site, new Map(site.order.map((bus, row) => [site.buses[bus].name, { column: 0, row }])), rowsOf, [width, Infinity]);
  return { ...grid, scale: Math.min(grid.scale, 1.1) };
}

function path(wire, kind, { tiles, xs, ys, gutters, lanes, lineTracks, guarded }, busbarX) {
  const a = tiles.get(wire.a.name), b = tiles.get(wire.b.name), port = PORTS[kind], inset = kind === "line" ? busbarX : 0;
  const offset = ({ way, track }) => (kind === "line" ? TRACK * (track + 0.5) : TRACK * lineTracks(way) + RADIO_TRACK * (track + 0.5));
  const x = (leg, column) => xs[column] - (column ? GUTTER / 2 : gutters[0] && 3) - BREAKER_W * guarded.has(column) - offset(leg);
  const [outY, inY] = [a.y + port.out, b.y + port.in], start = [kind === "line" ? a.x + inset : a.x + a.width, outY], end = [b.x + inset, inY];
  if (wire.shape === "straight") return { points: [start, [end[0], outY]], mark: [b.x - BREAKER_W, outY] };
  if (wire.shape === "round") {
    const [from, to] = [x(wire.legs[0], wire.a.column + 1), x(wire.legs[2], wire.b.column)];
    const y = ys[wire.lane] - (wire.lane ? GUTTER / 2 : lanes[0] && 3) - offset(wire.legs[1]);
    return { points: [start, [from, outY], [from, y], [to, y], [to, inY], end], mark: [(from + to) / 2, y] };
  }
  const along = x(wire.legs[0], wire.b.column), first = wire.shape === "beside" ? [a.x + inset, a.y + port.in] : start;
  // Each track has its breaker at a height of its own, since breakers are as wide as the tracks are apart.
  const mark = [along, Math.max(a.y, b.y) - 30 - 14 * (wire.legs[0].track % 2)];
  return { points: [first, [along, first[1]], [along, inY], end], mark };
}

/** Where a line branches off another of the same bus. These get a dot, and lines that merely cross do not. */
function junctions(lines) {
  const within = ([x, y], [x1, y1], [x2, y2]) => (x === x1 && x === x2 && (y - y1) * (y - y2) < 0) || (y === y1 && y === y2 && (x - x1) * (x - x2) < 0);
  const on = (point, { points }) => points.slice(1).some((next, n) => within(point, points[n], next));
  const meet = (one, other) => [one.from, one.to].some((bus) => bus === other.from || bus === other.to);
  return lines.flatMap((line) => {
    const others = lines.filter((other) => other !== line && meet(line, other));
    return line.points.slice(1, -1).filter((corner) => others.some((other) => on(corner, other)));
  });
}

/**
 * `rowsOf(name)` is how many rows a bus's tile has. A `height` of Infinity means that the panel can grow.
 * Gives each tile's box, each wire's path and the place for its breaker, the whole size, and the scale that fits.
 */
export function arrange(site, rowsOf, width, height, busbarX) {
  const size = [width - 2 * MARGIN, height - 2 * MARGIN], grows = height === Infinity;
  const grid = grows ? oneColumn(site, rowsOf, size[0]) : bestGrid(site, rowsOf, size);
  const { gutters, lanes, counts, scale } = grid;
  const within = (value, least, most) => Math.min(Math.max(value, least), most);
  const tileW = within((size[0] / scale - total(gutters)) / gutters.length, MIN_TILE_W, MAX_TILE_W);
  const rowH = grows ? ROW_H + 2 : within((size[1] / scale - grid.fixedH) / Math.max(total(counts), 1), ROW_H, scale < DETAIL_SCALE ? 4 * ROW_H : MAX_ROW_H);
  const heights = counts.map((count) => HEAD_H + FOOT_H + count * rowH);
  let [right, bottom] = [0, 0];
  const xs = gutters.map((gutter) => (right += gutter + tileW) - tileW);
  const ys = lanes.map((lane, n) => (bottom += lane + heights[n]) - heights[n]);
  const tiles = new Map([...grid.cells].map(([name, { column, row }]) => [name, { x: xs[column], y: ys[row], width: tileW, height: heights[row], rowH }]));
  const laid = { ...grid, tiles, xs, ys };
  const drawn = (wire, kind) => {
    const { points, mark } = path(wire, kind, laid, busbarX);
    return { points, mark, d: `M${points.join("L")}` };
  };
  const lines = grid.lines.map((line) => ({ name: line.name, from: line.from, to: line.to, breaker: line.breaker, ...drawn(line, "line") }));
  const links = grid.links.map((link) => ({ a: link.a.name, b: link.b.name, ...drawn(link, "radio") }));
  return { tiles, lines, links, junctions: junctions(lines), scale: Math.max(scale, 0.005), width: right, height: bottom };
}

// Building the page. Text only ever becomes a text node, so no name can be taken for markup.

export const $ = (id) => document.getElementById(id);

function fill(node, attributes, children) {
  for (const [key, value] of Object.entries(attributes)) {
    if (typeof value === "function") node.addEventListener(key, value);
    else if (value !== false && value != null) node.setAttribute(key, value);
  }
  for (const child of children.flat(3)) if (child != null && child !== false) node.append(child);
  return node;
}

export const html = (tag, attributes = {}, ...children) => fill(document.createElement(tag), attributes, children);
export const svg = (tag, attributes = {}, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

const shown = new WeakMap();

/** Rebuild a node only when what it shows has changed, so that a button stays under the pointer. */
export function refresh(node, data, build) {
  const key = JSON.stringify(data);
  if (shown.get(node) === key) return;
  shown.set(node, key);
  node.replaceChildren();
  fill(node, {}, [build(data)]);
}

/** A heading that starts with ">" is of numbers, and one with "*" takes the spare width. A cell is content or [content, class]. */
export function table(headings, rows) {
  const kinds = headings.map((text) => ({ ">": "number", "*": "words" })[text[0]] ?? "");
  const cell = (value, n) => {
    const [content, tone] = Array.isArray(value) ? value : [value];
    return html("td", { class: `${kinds[n]} ${tone || ""}` }, content);
  };
  return html("table", {},
    html("thead", {}, html("tr", {}, headings.map((text, n) => html("th", { class: kinds[n] }, text.replace(/^[>*]/, ""))))),
    html("tbody", {}, rows.map((row) => html("tr", {}, row.map(cell)))));
}

export const busLink = (name, actions) => html("button", { class: "link", click: () => actions.select(name, true) }, name);
export const note = (text, tone = "dim") => html("p", { class: `note ${tone}` }, text);
export const fixed = (value, digits) => (value == null ? "–" : value.toFixed(digits).replace(/^-(?=[0.]+$)/, ""));
export const kw = (value) => fixed(value, Math.abs(value) < 10 && value % 1 ? 1 : 0);
export const sentence = (text) => text[0].toUpperCase() + text.slice(1) + (text.endsWith(".") ? "" : ".");
/** Part of "2026-01-31 23:59:59.999", in the browser's time zone. */
export const local = (ms, from = 11, to = 19) =>
  new Date(ms - 60000 * new Date(ms).getTimezoneOffset()).toISOString().slice(from, to).replace("T", " ");
const ZONE = new Intl.DateTimeFormat(undefined, { timeZoneName: "short" });
export const zone = (ms) => ZONE.formatToParts(ms).find((part) => part.type === "timeZoneName").value;
export const age = (s) => (s < 120 ? `${s.toFixed(0)} s` : s < 7200 ? `${(s / 60).toFixed(0)} min` : `${(s / 3600).toFixed(0)} h`);

/** The states of a bus's loads, from the characters of its `breakers`. */
export const breakers = (bus) => [...(bus.breakers ?? "")].map((digit, n) => {
  const bits = parseInt(digit, 32), state = bus.states?.[n];
  const flags = { open: !!(bits & 1), unknown: !!(bits & 2), shed: !!(bits & 4), inhibited: !!(bits & 8), failed: !!(bits & 16) };
  return { ...flags, state, held: state === "held" };
});

/** Ask the console's server. A refusal becomes an error with its `status`. */
export async function ask(path, body, waitMs = 120000) {
  const post = body && { method: "POST", headers: { "Content-Type": "application/json" }, body: JSON.stringify(body) };
  const reply = await fetch(`api/${path}`, { signal: AbortSignal.timeout(waitMs), ...post });
  const answer = await reply.json();
  if (!reply.ok) throw Object.assign(new Error(answer.error), { status: reply.status });
  return answer;
}

// Every command is planned, shown in words, and carried out only on a second click, with a token.

import { $, ask, html, sentence, table } from "./dom.js";

const MOST_STEPS = 300;
let confirmed = null;
// Counts the dialog's uses, so that a late answer never lands in a later one.
let turn = 0;

function keepToken(token) {
  if (token) sessionStorage.setItem("token", token);
  else sessionStorage.removeItem("token");
  $("forget").hidden = !token;
}

function present(title, body, action = null) {
  confirmed = action;
  $("dialog-title").textContent = title;
  $("dialog-body").replaceChildren(...body);
  $("dialog-error").textContent = "";
  $("confirm").hidden = !action;
  $("confirm").disabled = $("cancel").disabled = false;
  $("cancel").textContent = action ? "Cancel" : "Close";
  $("token-row").hidden = !action || !!sessionStorage.getItem("token");
  if (!$("dialog").open) $("dialog").showModal();
  ($("token-row").hidden ? $("cancel") : $("token")).focus();
}

const paragraph = (text, tone) => html("p", { class: tone }, text);
const warnings = (texts) => texts.map((text) => paragraph(text, "warning"));
const byBus = (heading, rows) => html("div", { class: "scroll" }, table(["Bus", `*${heading}`], rows.slice(0, MOST_STEPS)),
  rows.length > MOST_STEPS && paragraph(`and ${rows.length - MOST_STEPS} more`, "note dim"));

async function confirm() {
  const token = sessionStorage.getItem("token") ?? $("token").value.trim();
  if (!token) {
    $("dialog-error").textContent = "Enter your token.";
    return $("token").focus();
  }
  $("confirm").disabled = $("cancel").disabled = true;
  $("token").value = "";
  try {
    const { results, shortfalls } = await confirmed(token);
    keepToken(results.some((result) => result.token_refused) ? null : token);
    if (!results.length) return $("dialog").close();
    const failed = results.filter((result) => !result.accepted).length;
    results.sort((a, b) => a.accepted - b.accepted);
    const rows = results.map((result) => [result.bus, result.accepted ? result.result : [`Failed: ${result.result}`, "alarm"]]);
    const title = failed === results.length ? "Failed" : failed || shortfalls.length ? "Partly done" : "Done";
    return present(title, [...warnings(shortfalls), byBus("Result", rows)]);
  } catch (error) {
    if (!error.status) return present("No answer", warnings(["The command may or may not have been carried out. Check the log."]));
    if (error.status !== 401) return present("Nothing was done", [paragraph(sentence(error.message))]);
    keepToken(null);
    present($("dialog-title").textContent, [...$("dialog-body").children], confirmed);
    $("dialog-error").textContent = sentence(error.message);
  }
}

export async function command(order, bus) {
  const mine = ++turn;
  present("Asking the daemons…", []);
  let shown;
  try {
    const { plan, text, steps, warnings: texts } = await ask("plan", { order, bus: bus || null });
    const body = [paragraph(text), ...warnings(texts), byBus("What will happen", steps.map((step) => [step.bus, step.text]))];
    shown = ["Confirm the command", body, (token) => ask("confirm", { plan, token })];
  } catch (error) {
    shown = ["Nothing was done", [paragraph(error.status ? sentence(error.message) : "The console does not answer.")]];
  }
  if (mine === turn && $("dialog").open) present(...shown);
}

/** The tick serves one command. */
export function forced() {
  const force = $("force").checked;
  $("force").checked = false;
  return { force };
}

function takeTokenFromAddress() {
  // The rig gives its token in the fragment, which a browser sends to no one.
  const given = new URLSearchParams(location.hash.slice(1)).get("token");
  keepToken(given ?? sessionStorage.getItem("token"));
  if (given) history.replaceState(null, "", location.pathname);
}

export function wireCommands(site) {
  takeTokenFromAddress();
  addEventListener("hashchange", takeTokenFromAddress);
  const give = (order) => command(order, $("scope").value);
  for (let grade = site.grades; grade > 0; grade--) $("grade").append(html("option", {}, String(grade)));
  for (const action of ["arm", "disarm", "off"]) $(action).onclick = () => give({ action });
  $("shed-kw").onclick = () => $("kw").reportValidity() && give({ action: "shed", kw: $("kw").valueAsNumber });
  $("shed-grade").onclick = () => give({ action: "shed", grade: Number($("grade").value) });
  $("restore").onclick = () => give({ action: "restore", ...forced() });
  $("acknowledge-all").onclick = () => command({ action: "acknowledge" }, null);
  $("disturb").onclick = () => present("Start the disturbance",
    [paragraph("The test plant runs its scenario, once. No real equipment is involved.")], (token) => ask("disturb", { token }));
  $("confirm").onclick = (event) => event.detail < 2 && confirm(); // The second half of a double click confirms nothing.
  $("token").onkeydown = (event) => { if (event.key === "Enter" && !$("confirm").disabled) confirm(); };
  $("cancel").onclick = () => $("dialog").close();
  $("forget").onclick = () => keepToken(null);
}

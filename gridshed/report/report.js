// Filters the timeline. Without scripts the page is complete, and only the filters are missing.
const [bus, kind, words] = ["bus", "kind", "words"].map((id) => document.getElementById(id));
const rows = [...document.querySelectorAll("#timeline tbody tr")];

function filter() {
  const wanted = words.value.toLowerCase();
  for (const row of rows) {
    row.hidden = Boolean(
      (bus.value && row.dataset.bus !== bus.value) ||
        (kind.value && row.dataset.kind !== kind.value) ||
        !row.textContent.toLowerCase().includes(wanted),
    );
  }
  document.getElementById("shown").textContent = `${rows.filter((row) => !row.hidden).length} of ${rows.length} records`;
}

for (const control of [bus, kind, words]) {
  control.addEventListener("input", filter);
  control.addEventListener("change", filter);
}
document.getElementById("filters").hidden = false;
filter();

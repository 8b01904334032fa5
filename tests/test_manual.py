"""The pages that must keep up with the source."""

import ast
import re
from pathlib import Path

from comms.guard import REASONS
from controller.alarm_priority import priority
from controller.core.measure.breaker import ALARMS
from controller.core.operate.alarms import CODES
from grid_models.files.load_list import read_load_list
from grid_models.site.schema import Site
from grid_models.site.table import tables_in
from gridshed.site_reference import reference
from hil.bench.faults import FORMS

ROOT = Path(__file__).parents[1]
RAISERS = {"alarm", "_alarm", "condition", "raise_", "Condition"}


def leading_text(node):
    node = node.values[0] if isinstance(node, ast.JoinedStr) else node
    return node.value if isinstance(node, ast.Constant) and isinstance(node.value, str) else ""


def alarm_names(node):
    """The expressions by which this piece of source names an alarm."""
    match node:
        case ast.Call(func=ast.Attribute(attr=name) | ast.Name(id=name)) if name in RAISERS:
            return node.args[:2]
        case ast.Assign(targets=[ast.Attribute(attr=name) | ast.Name(id=name)]) if name.endswith("alarm"):
            return [node.value]
        case ast.Subscript(value=ast.Attribute(attr="_conditions")):
            return [node.slice]
        case ast.For(target=ast.Name(id="alarm"), iter=ast.Tuple(elts=names)):
            return names
        case ast.For(target=ast.Tuple(elts=[ast.Name(id="alarm"), *_]), iter=ast.Tuple(elts=rows)):
            return [row.elts[0] for row in rows]
    return []


def test_the_alarms_page_has_exactly_the_alarms_of_the_source():
    nodes = (node for path in (ROOT / "controller").rglob("*.py") for node in ast.walk(ast.parse(path.read_text())))
    texts = (leading_text(name).partition(":")[0] for node in nodes for name in alarm_names(node))
    in_source = CODES | {text for text in texts if re.fullmatch("[a-z-]+", text)}
    page = (ROOT / "docs/alarms.md").read_text()
    assert set(re.findall(r"(?m)^\| `([a-z-]+)(?::\S+)?` \|", page)) == in_source
    assert set(re.findall(r"`frames-dropped:(\S+)`", page)) == set(REASONS) - {"own", "not-neighbour"}


def test_the_alarms_page_has_each_priority_and_each_state_of_a_breaker():
    page = (ROOT / "docs/alarms.md").read_text()
    rows = dict(re.findall(r"(?m)^\| `([a-z-]+(?::\S+)?)` \| (\w+) \|", page))
    for alarm, mark in rows.items():
        assert priority(alarm)[0].upper() == ("M" if mark.isdigit() else mark), alarm
    assert {f"breaker:{subject}" for subject in ALARMS.values()} <= set(rows)


def keys_of(table):
    for name, field in table.model_fields.items():
        yield field.alias or name
        for inner in tables_in(field.annotation):
            yield from keys_of(inner)


def test_the_site_file_page_names_every_key():
    assert [key for key in keys_of(Site) if not re.search(rf"[`.\[]{key}[`.\]]", reference())] == []


def test_the_site_file_page_is_current():
    current = (ROOT / "docs/site-file.md").read_text() == reference()
    assert current, "run: python -m gridshed.site_reference > docs/site-file.md"


def test_the_commissioning_pages_load_list_reads(tmp_path):
    (tmp_path / "loads.csv").write_text(
        re.search(r"(?s)```csv\n(.*?)```", (ROOT / "docs/commissioning.md").read_text())[1]
    )
    assert [load.settings["kw"] for load in read_load_list(tmp_path / "loads.csv")] == [5, 60, 30, 10]


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.*)", page.read_text())
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_every_link_of_the_manual_leads_somewhere():
    broken = []
    for page in (ROOT / "README.md", *(ROOT / "docs").glob("*.md")):
        for name, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / name if name else page
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append(f"{page.name}: {name}#{anchor}")
    assert broken == []


def test_the_readme_links_every_page():
    linked = set(re.findall(r"\(docs/([\w-]+\.md)", (ROOT / "README.md").read_text()))
    assert linked == {page.name for page in (ROOT / "docs").glob("*.md")}


def test_the_manual_stays_short():
    pages = list((ROOT / "docs").glob("*.md"))
    assert len(pages) <= 24
    assert sum(len(page.read_text().split()) for page in (ROOT / "README.md", *pages)) <= 27_600


def test_the_simulation_page_has_every_fault():
    page = (ROOT / "docs/simulation.md").read_text()
    assert [name for name in FORMS if not re.search(f"`{name}[=@]", page)] == []

"""The pages that must keep up with the source."""

import ast
import math
import re
from pathlib import Path

import pytest

import gridshed
from comms.guard import REASONS
from controller.alarm_priority import priority
from controller.core.measure.breaker import ALARMS
from controller.core.operate.alarms import CODES
from controller.services.status_map import OWN_BITS
from grid_models.files.load_list import read_load_list
from grid_models.site.schema import Site
from grid_models.site.table import tables_in
from gridshed.site_reference import reference
from hil.bench.faults import FORMS
from tests.release import surface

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
    page = reference()
    assert [key for key in set(keys_of(Site)) if not re.search(rf"[`.\[]{key}[`.\]]", page)] == []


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


def page_of(name):
    return (ROOT / "docs" / name).read_text()


def test_every_command_line_of_the_manual_names_a_command_and_its_flags():
    commands = surface.commands("gridshed")
    for page in (ROOT / "README.md", *(ROOT / "docs").glob("*.md")):
        for name, rest in re.findall(r"(?m)(?:^ *|`|/bin/)gridshed ([a-z]+)([^`#;\n]*)", code_in(page.read_text())):
            flags = {words.split()[0] for words in commands[name]["accepts"]}
            assert set(re.findall(r" (--[a-z-]+)", rest)) <= flags, (page.name, name, rest)


def code_in(text):
    return "\n".join(re.findall(r"(?s)```.*?```|`[^`]*`", text))


def test_the_simulation_page_has_every_result():
    summary = gridshed.simulate(gridshed.load_site("campus"), duration_s=2.2).summary
    pages = page_of("simulation.md") + page_of("journal.md")
    assert [key for key in summary if f"`{key}`" not in pages] == []


def test_the_scada_page_has_the_bits_of_register_39_in_order():
    sentence = re.search(r"(?s)register 39 has (.*?)\.\n", page_of("scada.md"))[1]
    assert tuple(re.findall(r"`(\S+)`", sentence)) == OWN_BITS


def test_the_formula_for_inertia_is_the_rotor_s_energy_over_the_rating():
    factor, power = re.search(r"H = ([\d.]+)·10(\S+) · J · rpm² / kVA", page_of("machines.md")).groups()
    factor = float(factor) * 10 ** int(power.translate(str.maketrans("⁻⁰¹²³⁴⁵⁶⁷⁸⁹", "-0123456789")))
    j_kg_m2, rpm, kva = 100, 1500, 1560
    energy_j = j_kg_m2 * (rpm * math.tau / 60) ** 2 / 2
    assert factor * j_kg_m2 * rpm**2 / kva == pytest.approx(energy_j / (1000 * kva), rel=0.002)


def test_the_machines_page_s_examples_make_a_site(tmp_path):
    site = 'format = 1\nname = "x"\n[[bus]]\nname = "a"\nload = [{ name = "l", grade = 2, kw = 20 }]\n'
    examples = re.findall(r"(?s)```toml\n(.*?)```", page_of("machines.md"))
    (tmp_path / "site.toml").write_text(site + "".join(examples))
    assert [source.name for source in gridshed.load_site(tmp_path / "site.toml").generators] == ["set-1", "battery"]

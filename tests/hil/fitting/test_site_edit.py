"""The written site: the user's text, and the plant's machine, stay as they were."""

import difflib

import pytest

from grid_models.plant.load_bank import step_test
from grid_models.site.site_file import load_site
from hil.fitting.site_edit import edited

KEYS = {"inertia_s": 2.5, "droop_percent": 3.0, "response": {"kp": 9.0, "step_share": 0.3}}
HEAD = "# Mine.\nformat = 1\nname = 's'\n"
BUS = "\n[[bus]]\nname = 'a'\nload = [{ name = 'l', grade = 1, kw = 50 }]\n"
TABLE = BUS + "\n[[bus.generator]]\nname = 'set 1'  # The big one.\nkva = 100\n"
NEXT = "\n# About b.\n[[bus]]\nname = 'b'\n"
DIESEL = TABLE + "engine = 'diesel'\n"
SITES = {
    "a guess": DIESEL + NEXT,
    "a ramp": TABLE + "kind = 'rotating'\ninertia_s = 2  # Datasheet.\ncontrol = 'governor'\nramp_kw_s = 20\n" + NEXT,
    "a governor's table": TABLE + "inertia_s = 5\n\n[bus.generator.governor]\nmodel = 'HYGOV'  # Old.\n" + NEXT,
    "inline": BUS + "generator = [\n  { name = 'set 1', kva = 100, engine = 'diesel' },  # One.\n]\n" + NEXT,
    "fitted before": DIESEL + "\n[bus.generator.response]\nkp = 1  # Last year.\nlead_s = 2\n" + NEXT,
    "inline plant": "plant = { demand = 0.9 }\n" + DIESEL,
    "dotted plant": "plant.demand = 0.9\n" + DIESEL,
    "some truth": DIESEL + "\n[plant.generators.'set 1']\ninertia_s = 3\n" + NEXT,
    "inline truth": "[plant]\ngenerators.'set 1' = { engine = 'gas-engine' }\n" + DIESEL,
    "tables between buses": DIESEL + "\n# Slow.\n[timing]\nbreaker_ms = 80\n" + NEXT,
}


def rewrite(folder, text, out="out.toml"):
    source, out = folder / "site.toml", folder / out
    source.write_bytes(text.encode())
    out.parent.mkdir(exist_ok=True)
    out.write_bytes(edited(source, load_site(source), "set 1", KEYS, out).encode())
    return load_site(source), load_site(out), out.read_bytes().decode()


@pytest.mark.parametrize("form", SITES)
def test_only_the_learnt_keys_change(tmp_path, form):
    before, after, text = rewrite(tmp_path, HEAD + SITES[form])
    generator = after.generators[0]
    assert (generator.inertia_s, generator.droop_percent) == (2.5, 3)
    assert generator.response.model_dump(exclude_unset=True) == KEYS["response"]
    assert step_test(after, "set 1", (0.3, 0.4), hold_s=1) == step_test(before, "set 1", (0.3, 0.4), hold_s=1)
    lines = (HEAD + SITES[form]).splitlines()
    gone = [line[2:] for line in difflib.ndiff(lines, text.splitlines()) if line[0] == "-"]
    assert all(line.startswith(("inertia_s", "kp", "lead_s")) or "{" in line for line in gone)
    assert all(line.partition("#")[2] in text for line in lines)
    assert (NEXT in text) == (NEXT in SITES[form])


def test_paths_still_lead_to_their_files_and_line_ends_stay(tmp_path):
    text = (HEAD + "[radio]\nkey_file = 'site.key'\n" + DIESEL).replace("\n", "\r\n")
    _, after, written = rewrite(tmp_path, text, "new/out.toml")
    assert after.radio.key_file == str(tmp_path / "new/../site.key")
    assert written.count("\n") == written.count("\r\n")

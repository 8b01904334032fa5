import pytest

from grid_models.errors import InputError
from grid_models.site.site_file import dump_site, load_site, site_path

CASE1 = site_path("case1").read_text()


@pytest.fixture
def load(tmp_path):
    def saved(text, encoding="utf-8"):
        (tmp_path / "site.toml").write_bytes(text.encode(encoding))
        return load_site(tmp_path / "site.toml")

    return saved


@pytest.mark.parametrize(("case", "load_kw", "grade_3_kw"), [("case1", 690, 138), ("case2", 660, 116)])
def test_the_bundled_cases(load, case, load_kw, grade_3_kw):
    site = load_site(case)
    assert site.load_kw == load_kw
    assert sum(load.kw for bus in site.buses for load in bus.blocks if load.grade == 3) == grade_3_kw
    assert load(dump_site(site)).document() == site.document()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_saved_on_windows(load, encoding):
    assert load(CASE1.replace("\n", "\r\n"), encoding).document() == load_site("case1").document()


@pytest.mark.parametrize("spelling", ["60", '"60"', "60.0"])
def test_default_thresholds_scale_to_60_hz(load, spelling):
    text = CASE1.replace("nominal_hz = 50", f"nominal_hz = {spelling}")
    protection = load(text[: text.index("[protection]")] + text[text.index("[radio]") :]).protection
    assert (protection.trigger_hz, protection.safety_hz, protection.unsafe_hz) == (59.4, 57.6, 57)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("format = 1", "format = 2", "format 2 is newer"),
        ("trigger_hz", "triger_hz", "triger_hz"),
        ("safety_hz = 48.0", "safety_hz = 49.8", "safety_hz"),
        ('["5", "6"]', '["5", "7"]', "no bus '7'"),
        ('name = "2"', 'name = "1"', "appears 2 times"),
        ("kw = 2,", "kw = nan,", "kw"),
        ("count = 25", "count = 999999999", "limit"),
        ('"case1"', "“case1”", "line 4.*left double quotation mark"),
        ("format = 1", "format\u00a0= 1", "no-break space"),
        ("format = 1", "a." * 100_000 + "a = 1", "line 3: values are nested too deeply"),
        ("format = 1", "a = " + "[" * 100_000, "nested too deeply"),
    ],
    ids=lambda value: value[:20],
)
def test_a_mistake_is_named(load, old, new, cause):
    with pytest.raises(InputError, match=f"site.toml.*{cause}"):
        load(CASE1.replace(old, new, 1))

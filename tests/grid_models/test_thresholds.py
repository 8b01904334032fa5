"""Defaults that follow the thresholds, and settings that contradict each other."""

import pytest

from grid_models.errors import InputError
from grid_models.site.contradictions import contradictions
from grid_models.site.site_file import BUNDLED, build_site, changed, load_site

SOURCE = {"name": "g", "kind": "rotating", "kva": 100, "inertia_s": 2}


def site(nominal_hz=50, source=None, **protection):
    bus = {"name": "a", "generator": [SOURCE | (source or {})]}
    return build_site({"format": 1, "name": "s", "nominal_hz": nominal_hz, "protection": protection, "bus": [bus]})


def hz(stages):
    return [stage.hz for stage in stages]


@pytest.mark.parametrize(
    ("nominal_hz", "thresholds", "backup", "staged"),
    [
        (50, {}, [47.85, 47.7, 47.55], [49, 48.8, 48.6, 48.4]),
        (60, {}, [57.42, 57.24, 57.06], [58.8, 58.56, 58.32, 58.08]),
        (50, {"unsafe_hz": 47, "safety_hz": 48.2}, [47.85, 47.7, 47.55], [49, 48.8, 48.6, 48.4]),
        (50, {"unsafe_hz": 47.8}, [47.94, 47.88, 47.82], [49, 48.8, 48.6, 48.4]),
        (50, {"unsafe_hz": 45, "safety_hz": 46, "trigger_hz": 47.5}, [45.7, 45.4, 45.1], [47, 46.8, 46.6, 46.4]),
        (60, {"unsafe_hz": 58, "safety_hz": 58.5}, [58.35, 58.2, 58.05], [59.1, 58.98, 58.86, 58.74]),
    ],
)
def test_default_stages_follow_thresholds_that_leave_them_behind(nominal_hz, thresholds, backup, staged):
    by_flag = changed(site(nominal_hz), {f"protection.{key}": value for key, value in thresholds.items()})
    for each in (site(nominal_hz, **thresholds), by_flag):
        assert (hz(each.protection.backup_stages), hz(each.protection.stages)) == (backup, staged)
        assert contradictions(each) == []


def test_the_narrowest_gap_still_loads():
    assert max(hz(site(unsafe_hz=47.99999).protection.backup_stages)) < 48


def test_stages_that_were_given_stay_and_are_named():
    moved = changed(site(backup_stages=[{"hz": 47.6, "share": 1}]), {"protection.unsafe_hz": 47.8})
    assert hz(moved.protection.backup_stages) == [47.6]
    [(text, grave)] = contradictions(moved)
    assert ("backup_stages at 47.6 Hz" in text, "unsafe_hz (47.8)" in text, grave) == (True, True, True)
    assert hz(changed(site(), {"protection.backup_stages.0.hz": 47.9}).protection.backup_stages) == [47.9, 47.7, 47.55]


@pytest.mark.parametrize(
    ("source", "words", "grave"),
    [
        ({"under_frequency": [{"hz": 47.8, "s": 0.1}]}, "above unsafe_hz", True),
        ({"under_frequency": [{"hz": 48.5, "s": 5}]}, "above unsafe_hz", False),
        ({"under_frequency": [{"hz": 49.6, "s": 300}]}, "above trigger_hz", False),
        ({"over_frequency": [{"hz": 51, "s": 0.2}]}, "below unsafe_high_hz", False),
        ({"overload": [{"share": 1.5, "s": 0.1}]}, "overload of 150 %", False),
        (
            {"kind": "storage", "inertia_s": 0, "grid_forming": True, "droop_percent": 0, "metered": False},
            "seen",
            False,
        ),
    ],
)
def test_a_source_s_own_limits_are_set_against_the_settings(source, words, grave):
    [found] = contradictions(site(source=source))
    assert (words in found.text, "'g'" in found.text, found.grave) == (True, True, grave)


def test_sound_sites_have_none():
    ieee_1547 = {
        "under_frequency": [{"hz": 58.5, "s": 300}, {"hz": 56.5, "s": 0.16}],
        "over_frequency": [{"hz": 61.2, "s": 300}, {"hz": 62, "s": 0.16}],
    }
    assert [found for each in (site(60, ieee_1547), *map(load_site, BUNDLED)) for found in contradictions(each)] == []


@pytest.mark.parametrize("given", [{"unsafe_high_hz": 49}, {"unsafe_hz": "low"}, {"unsafe_hz": 48.2}])
def test_a_bad_threshold_is_the_only_thing_blamed(given):
    with pytest.raises(InputError, match=next(iter(given))) as error:
        site(**given)
    assert "stages" not in str(error.value)

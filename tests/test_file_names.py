from collections import defaultdict
from pathlib import Path

ROOT = Path(__file__).parents[1]


def test_no_two_modules_of_the_product_share_a_file_name():
    by_name = defaultdict(list)
    for package in ("comms", "controller", "grid_models", "gridshed", "hil"):
        for path in (ROOT / package).rglob("*.py"):
            by_name[path.name].append(str(path.relative_to(ROOT)))
    del by_name["__init__.py"], by_name["__main__.py"]
    assert [paths for paths in by_name.values() if len(paths) > 1] == []

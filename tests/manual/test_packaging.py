"""What pip installs: every package, and a locked version of every dependency on every platform."""

import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

ROOT = Path(__file__).parents[2]
PYPROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())


def locked(platform):
    lines = [line for line in (ROOT / "requirements.lock").read_text().splitlines() if line[0] != "#"]
    pins = [pin for pin in map(Requirement, lines) if not pin.marker or pin.marker.evaluate(platform)]
    assert all(pin.url is None and [each.operator for each in pin.specifier] == ["=="] for pin in pins)
    return {canonicalize_name(pin.name): next(iter(pin.specifier)).version for pin in pins}


def test_the_list_of_packages_is_whole():
    # Setuptools cannot find them itself, since three folders install under one name.
    settings = PYPROJECT["tool"]["setuptools"]
    found = {
        ".".join([package, *module.parent.relative_to(ROOT / folder).parts])
        for package, folder in settings["package-dir"].items()
        for module in (ROOT / folder).rglob("*.py")
    }
    assert sorted(settings["packages"]) == sorted(found)


@pytest.mark.parametrize("system", ["linux", "darwin", "win32"])
def test_the_lock_holds_every_dependency_and_suits_the_platform(system):
    pins, project = locked({"sys_platform": system}), PYPROJECT["project"]
    declared = [
        *project["dependencies"],
        *(e for extra in project["optional-dependencies"].values() for e in extra),
    ]
    for wanted in map(Requirement, declared):
        if wanted.name != project["name"]:
            assert pins[canonicalize_name(wanted.name)] in wanted.specifier, "run `make lock`"
    assert ("uvloop" in pins) == (system != "win32")
    assert any(name.startswith("nvidia") for name in pins) == (system == "linux")
    assert "+" not in pins["torch"]

import tomllib
from pathlib import Path

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]


def test_every_dependency_has_a_pin_that_fits_and_names_no_url():
    """`make pins` mends a failure."""
    pins = [Requirement(line) for line in (ROOT / "constraints.txt").read_text().splitlines()]
    assert all(pin.url is None and [one.operator for one in pin.specifier] == ["=="] for pin in pins)
    versions = {canonicalize_name(pin.name): next(iter(pin.specifier)).version for pin in pins}
    for group in (PROJECT["dependencies"], *PROJECT["optional-dependencies"].values()):
        for wanted in map(Requirement, group):
            assert wanted.name == "opfd" or versions[canonicalize_name(wanted.name)] in wanted.specifier


def test_what_users_install_has_a_lower_bound():
    """Without one, pip keeps whatever old version it finds."""
    extras = PROJECT["optional-dependencies"]
    for wanted in map(Requirement, PROJECT["dependencies"] + extras["postgres"] + extras["celery"]):
        assert ">=" in {one.operator for one in wanted.specifier}, wanted.name

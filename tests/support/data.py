"""Where the examples and the public data sets are."""

import os
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
EXAMPLES = ROOT / "tests" / "examples"
DATA = Path(os.environ.get("OPE_TEST_DATA", ROOT.parent / "shared" / "data"))


def unavailable(reason):
    """A test that cannot run is skipped in sight, and fails in CI."""
    import pytest

    (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(reason)


def public(name):
    if not (DATA / name).exists():
        unavailable(f"the public data file {name} is absent; set OPE_TEST_DATA to its folder")
    return DATA / name

"""What the release 0.1.0 offered and wrote. The files in `released/` come from its own code."""

import json
from importlib import import_module

import pytest
from helpers import ROOT

RELEASED = ROOT / "tests/released"
NAMES = json.loads((RELEASED / "names.json").read_text())


@pytest.mark.parametrize("path", NAMES)
def test_every_name_still_imports(path):
    module = import_module(path)
    assert [name for name in NAMES[path].split() if not hasattr(module, name)] == []

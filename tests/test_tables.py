"""The manual's tables, and the store of measurements that they are written from."""

import pytest
from helpers import ROOT

import deviopt as dv


@pytest.fixture(autouse=True)
def _benchmarks(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")


def test_every_table_shows_the_stored_measurements():
    import tables

    texts = [page.read_text(encoding="utf-8") for page in tables.pages()]
    assert any(map(tables.BLOCK.search, texts))
    for text in texts:
        assert tables.rewritten(text, []) == text, "Run python benchmarks/tables.py"


def test_a_store_resumes_where_it_was_interrupted(tmp_path):
    from store import Store

    measured = []

    def square(key):
        measured.append(key)
        if measured == [1, 2]:
            raise KeyboardInterrupt
        return key**2

    with pytest.raises(KeyboardInterrupt):
        Store(tmp_path, tmp_path)("squares", [1, 2, 3], square)
    with pytest.raises(dv.InputError, match="lacks 2"):
        Store(tmp_path, tmp_path, may_measure=False)("squares", [1, 2, 3], square)
    assert Store(tmp_path, tmp_path)("squares", [1, 2, 3], square) == {1: 1, 2: 4, 3: 9}
    assert measured == [1, 2, 2, 3]
    assert Store(tmp_path, tmp_path, renews=True)("squares", [1], lambda _: 7) == {1: 7}

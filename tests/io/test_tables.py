import numpy as np
import pytest

import deviopt as dv
from deviopt.io.tables import read_table

TABLES = {
    "plain": "20.5,1500.25,0\n30,2500,12.5",
    "falling": "30 2500 12.5\n20.5 1500.25 0",
    "titled": "Tube 2\nRows,2\n\nenergy,low,high\nkeV,,\n20.5,1500.25,0\n30,2500,12.5",
    "thousands": 'E,a,b\n20.5,"1,500.25",0\n30,"2,500",12.5',
    "European": "sep=;\nE;a;b\n20,5;1.500,25;0\n30;2.500;12,5\n;;",
    "spaced thousands": "20,5\t1\u00a0500,25\t0\n30\t2\u00a0500\t12,5",
    "remarks and totals": "E,a,b,note\n20.5,1500.25,0,ok\n30,2500,12.5,ok\nTotal,4000.25,12.5,",
    "fenced": "```csv\n20.5,1500.25,0,\n30,2500,12.5,\n```",
}


@pytest.mark.parametrize("name", TABLES)
def test_every_way_of_saving_gives_the_same_table(name, tmp_path):
    (tmp_path / "a.csv").write_text(TABLES[name], encoding="utf-8")
    np.testing.assert_array_equal(
        np.vstack(read_table(tmp_path / "a.csv")), [[20.5, 30], [1500.25, 2500], [0, 12.5]]
    )


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("E;a\n20;1,500\n30;2,500", "thousands or a fraction"),
        ("a,energy\n1.5,20\n2.5,30", "Put them first"),
        ("E,a,b\n20,1.5,\n30,2.5,", r"Column 3 \(b\) .* is empty"),
        ("E,a\nabout 20,1.5\n30,2.5\n40,3.5", "Line 2 .* 'about 20'"),
        ("20,1.5,2\n30,,2\n40,1,2", "Line 2 .* an empty cell"),
        ("", "is empty"),
    ],
)
def test_a_fault_is_named(text, cause, tmp_path):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(dv.InputError, match=cause):
        read_table(tmp_path / "a.csv")

import numpy as np
import pytest

import deviopt as dv
from deviopt.tomography.measured.readers.angles import listed_angles, to_radians

DEGREES = np.arange(0, 180, 22.5)


def read_angles(path, units=None):
    return to_radians(*listed_angles(path, units), str(path))


RADIANS = np.deg2rad(DEGREES)
PLAIN = "\n".join(map(str, DEGREES))
FILES = {
    "degrees": PLAIN.encode(),
    "radians": "\n".join(f"{angle:.12e}" for angle in RADIANS).encode(),
    "header and blank lines": f"# Scan 7, 2 mm\n\nangle (°)\n\n{PLAIN}\n\n".encode("cp1252"),
    "byte-order mark": PLAIN.replace("\n", "\r\n").encode("utf-8-sig"),
    "utf-16": f"theta\n{PLAIN}".encode("utf-16"),
    "utf-16 without a mark": PLAIN.encode("utf-16-be"),
    "decimal commas": PLAIN.replace(".", ",").encode(),
    "some decimal commas": PLAIN.replace(".0", "").replace(".", ",").encode(),
    "quoted": "\n".join(f'"{angle}"'.replace(".", ",") for angle in DEGREES).encode(),
    "one row": PLAIN.replace("\n", ", ").encode(),
    "semicolons": PLAIN.replace(".", ",").replace("\n", ";").encode(),
    "signs": PLAIN.replace("\n", " °\n").encode(),
    "index": "\n".join(f"{i}\t{angle}" for i, angle in enumerate(DEGREES)).encode(),
    "totals": "\n".join(
        ["n,angle", *(f"{i},{a}" for i, a in enumerate(DEGREES)), "Total,630"]
    ).encode(),
    "bare totals": "\n".join(
        ["n,angle", *(f"{i},{a}" for i, a in enumerate(DEGREES)), ",630"]
    ).encode(),
    "file names": "\n".join(f"view_{i}.tif {a}" for i, a in enumerate(DEGREES)).encode(),
    "Python's list": str(DEGREES.tolist()).encode(),
    "three decimals": "\n".join(f"{a:.3f}".replace(".", ",") for a in DEGREES).encode(),
    "table": "\n".join(
        ["time;angle_rad;mA", *(f"3,5;{a};9".replace(".", ",") for a in RADIANS)]
    ).encode(),
}


@pytest.mark.parametrize("name", FILES)
def test_every_way_of_saving_gives_the_same_angles(name, tmp_path):
    (tmp_path / "angles.txt").write_bytes(FILES[name])
    np.testing.assert_allclose(read_angles(tmp_path / "angles.txt"), RADIANS, atol=1e-11)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("0\n6\n12", "degrees or radians"),
        ("0,0\n1,45\n2,90", "decimal comma or an index"),
        ("0\n45\noops\n135", "Line 3 .* 'oops'"),
        ("nan\n45\n90", "Line 1"),
        ("5 0.0 7\n6 90.0 7", "3 columns"),
        ("angles\n", "no angles"),
        ("index,angle\n0,\n1,\n2,", r"Column 2 \(angle\) .* is empty"),
        ("index\n0\n1\n2", "only the column 'index'"),
    ],
)
def test_ambiguity_is_named(text, cause, tmp_path):
    (tmp_path / "angles.txt").write_text(text)
    with pytest.raises(dv.InputError, match=cause):
        read_angles(tmp_path / "angles.txt")


def test_stated_units_win(tmp_path):
    (tmp_path / "angles.txt").write_text("0\n1\n2")
    np.testing.assert_allclose(
        read_angles(tmp_path / "angles.txt", "degrees"), np.deg2rad([0, 1, 2])
    )

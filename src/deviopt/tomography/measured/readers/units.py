"""Units of length, as files spell them."""

import re

_METRE = "m(et(er|re)s?)?"
_MILLIMETRES = {
    _METRE: 1e3,
    f"(d|deci){_METRE}": 100.0,
    f"(c|centi){_METRE}": 10.0,
    f"(m|milli){_METRE}": 1.0,
    f"(u|µ|μ|mu|micro){_METRE}|microns?": 1e-3,
    f"(n|nano){_METRE}": 1e-6,
    "(a|å)ngstr(o|ö|oe)ms?|å": 1e-7,
    "in(ch(es)?)?": 25.4,
}


def millimetres_in(unit: str) -> float | None:
    """None if it is no known unit."""
    spelt = re.sub(r"[\s._-]", "", unit.lower())
    return next((mm for form, mm in _MILLIMETRES.items() if re.fullmatch(form, spelt)), None)

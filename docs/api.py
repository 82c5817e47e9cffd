"""Build the API reference from the docstrings: python docs/api.py <folder>"""

import sys
from pathlib import Path

import pdoc
import pdoc.render

import deviopt

package = Path(deviopt.__file__).parent
# Modules that hold kernels or commands are no part of the interface.
hidden = {"cli", "ray", "jit", "aliases", "__main__", "__init__"}
paths = (path.relative_to(package).with_suffix("").parts for path in package.rglob("*.py"))
public = [
    parts
    for parts in paths
    if not hidden & set(parts) or parts[-1] in ("fbp", "geometry", "transform")
]
pdoc.render.configure(docformat="google", search=True)
pdoc.pdoc(
    *(".".join(["deviopt", *parts]) for parts in sorted(public)), output_directory=Path(sys.argv[1])
)

"""Compile Triton's kernels for a card that is not there, and read their loops."""

import re
import subprocess
from contextlib import contextmanager
from unittest.mock import patch

import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource
from triton.runtime.jit import mangle_type


@contextmanager
def compiled_in_place_of_launches(architecture):
    """Yields a dict of the different programs that Triton would build, by name and constants."""
    programs = {}

    def launch(kernel, _, *arguments, warps=4):
        given = list(zip(kernel.params, arguments, strict=True))
        constants = {p.name: value for p, value in given if p.is_constexpr}
        kinds = {
            p.name: p.annotation_type or mangle_type(v) for p, v in given if p.name not in constants
        }
        special = [p for p, _ in given if not (p.is_constexpr or p.do_not_specialize)]
        assert all(kinds[p.name].startswith("*") for p in special), "A size is compiled in."
        key = kernel.__name__, *constants.values(), *kinds.values()
        if key not in programs:
            aligned = {(p.num,): [["tt.divisibility", 16]] for p in special}
            source = ASTSource(
                kernel, kinds | dict.fromkeys(constants, "constexpr"), constants, aligned
            )
            target, options = (
                GPUTarget("cuda", architecture, 32),
                {"enable_fp_fusion": True, "num_warps": warps},
            )
            programs[key] = triton.compile(source, target, options)

    with patch("deviopt.runtime.gpu.launch", launch):
        yield programs


def loops(program, folder):
    """The instructions of each innermost loop."""
    (path := folder / "kernel.cubin").write_bytes(program.asm["cubin"])
    command = [triton.knobs.nvidia.cuobjdump.path, "-sass", path]
    text = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    lines = [(int(at, 16), line) for at, line in re.findall(r"/\*([0-9a-f]{4,})\*/\s+(.*?);", text)]
    jumps = [(int(m[1], 16), at) for at, line in lines if (m := re.search(r"BRA.* 0x(\w+)", line))]
    spans = [(start, end) for start, end in jumps if start < end]
    inner = [(a, b) for a, b in spans if not any(a < c and d < b for c, d in spans)]
    return [[line for at, line in lines if start <= at <= end] for start, end in inner]

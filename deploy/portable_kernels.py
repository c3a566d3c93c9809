"""Python in the image imports this as it starts, so that numba finds the kernels that came with it.

numba compiles for the exact processor that it runs on, and reuses a kernel on no other. x86-64-v3
(AVX2) is what nearly every server has had since 2015. Any other processor compiles its own.
"""

import os
from pathlib import Path

LEVEL = "x86-64-v3"
FLAGS = {"abm", "avx", "avx2", "bmi1", "bmi2", "f16c", "fma", "movbe", "xsave"}  # in Linux's words


def settings(cpuinfo: str) -> dict[str, str]:
    """The variables for the processor that /proc/cpuinfo describes."""
    fits = FLAGS.issubset(cpuinfo.split())
    return {"NUMBA_CPU_NAME": LEVEL, "NUMBA_CPU_FEATURES": ""} if fits else {}


def choose() -> None:
    if (cpuinfo := Path("/proc/cpuinfo")).exists():
        for name, value in settings(cpuinfo.read_text()).items():
            os.environ.setdefault(name, value)

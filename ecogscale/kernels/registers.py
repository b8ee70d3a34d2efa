"""The vector registers of the processor that Numba compiles for, by which kernels choose how many sums to keep."""

import platform
from typing import NamedTuple

from llvmlite import binding
from numba.core import config


class Registers(NamedTuple):
    number: int
    size: int  # bytes


AVX512, AVX2, NEON = Registers(32, 64), Registers(16, 32), Registers(32, 16)


def _of_target() -> Registers:
    """Numba keeps its cache apart by these features. Older processors are tuned as those with AVX2."""
    if platform.machine().lower() in ("arm64", "aarch64"):
        return NEON
    chosen = config.CPU_FEATURES  # type: ignore[attr-defined]
    features = binding.get_host_cpu_features().flatten() if chosen is None else chosen
    return AVX512 if "+avx512f" in features.split(",") else AVX2


REGISTERS = _of_target()

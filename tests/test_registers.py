"""The kernels that are tuned by the processor's registers give the same values however they are tuned."""

import os
import subprocess
import sys

import pytest

from ecogscale.kernels import registers

pytestmark = pytest.mark.slow

SCRIPT = """
import sys
import numpy as np
from ecogscale.kernels import registers
registers.REGISTERS = getattr(registers, sys.argv[1])
from ecogscale.kernels import cross_spectra as spectra, products, simd, wavelets
from ecogscale.kernels.fourier import to_lanes
from ecogscale.kernels.moments import joint_moments

assert (simd.SUMS, products.PANEL) == {"AVX512": (4, 64), "AVX2": (2, 16), "NEON": (2, 16)}[sys.argv[1]]
rng, n = np.random.default_rng(0), 21
values, (even, odd) = rng.normal(size=(n, 90)).astype(np.float32), rng.normal(size=(2, 5)).astype(np.float32)
samples, edges, layout = np.arange(4, 81, 2), np.array([0, 20, 39]), spectra.pair_layout(n)
before, after = (values[:, samples[:, None] + sign * np.arange(5)] for sign in (-1, 1))
expected = (before + after) @ even + 1j * (before - after) @ odd
found = wavelets.convolve_at(to_lanes(values), samples, even, odd)
by_channel = (found[:, :, 0] + 1j * found[:, :, 1]).swapaxes(1, 2).reshape(32, -1)[:n]
np.testing.assert_allclose(by_channel, expected, atol=1e-4)

(a, b), phasors = np.triu_indices(n, 1), expected / np.abs(expected)
sums = np.add.reduceat(phasors[b] * phasors[a].conj(), edges[:-1], axis=1).T
out = simd.aligned_empty(8, layout[-1], np.float32).reshape(2, 2, 2, -1)
spectra.rounded_cross_spectra(found, edges, True, layout, out, 0)
spectra.cross_spectra(found, edges, True, layout, out, 1)
rounded, plain = (out[:, :, 0] + 1j * out[:, :, 1])[..., spectra.pair_offsets(n, a, b)].swapaxes(0, 1)
np.testing.assert_allclose(plain, sums, atol=1e-3)
np.testing.assert_allclose(rounded / np.abs(rounded).mean(1)[:, None], sums / np.abs(sums).mean(1)[:, None], atol=1e-3)

weights = rng.normal(size=(13, n)).astype(np.float32)
np.testing.assert_allclose(products.apply_weights(weights, values), weights @ values, atol=1e-4)
np.testing.assert_allclose(joint_moments(values, np.arange(n)).correlation, np.corrcoef(values), atol=1e-6)
"""


@pytest.mark.parametrize("kind", ["AVX512", "AVX2", "NEON"])
def test_each_tuning_gives_the_literal_values(kind, tmp_path):
    """NEON's is compiled for the plainest processor of this kind, whose registers are as wide."""
    target = {"NUMBA_CPU_NAME": "generic"} if kind == "NEON" else {}
    environment = os.environ | target | {"NUMBA_CACHE_DIR": str(tmp_path)}
    done = subprocess.run(
        [sys.executable, "-c", SCRIPT, kind], env=environment, capture_output=True, text=True
    )
    assert not done.returncode, done.stderr


@pytest.mark.parametrize(
    ("machine", "features", "kind"),
    [("x86_64", "+avx2,+avx512f", "AVX512"), ("AMD64", "+avx2,-avx512f", "AVX2"), ("arm64", "+neon", "NEON")],
)
def test_the_registers_are_those_of_numbas_target(monkeypatch, machine, features, kind):
    monkeypatch.setattr("platform.machine", lambda: machine)
    monkeypatch.setattr("numba.core.config.CPU_FEATURES", features)
    assert registers._of_target() == getattr(registers, kind)

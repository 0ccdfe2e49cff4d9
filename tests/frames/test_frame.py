"""The numeric frame and its report."""

import numpy as np
import pytest
import scipy.linalg

import rdmc_jax as rd
from tests.cases import case


def test_the_numeric_frame_and_the_decomposition_find_one_stable_direction():
    H, alpha, _, ts, _ = case("chaotic_hbar1")
    frame, parts = rd.find_frame(H, alpha, ts), rd.paper.decompose(H, alpha.p, alpha.q, ts[::10])
    assert scipy.linalg.subspace_angles(frame.integrated, parts.stable).max() < 1e-3
    assert 1 < parts.t_c < 5.5 and 1 < frame.t_c < 5.5
    assert [pair.kind for pair in frame.pairs] == ["shearing", "hyperbolic"]
    assert frame.curvature["H"] == pytest.approx(0.5 / (50 * 0.5**0.5))  # Only p^2 / 2 is curved.
    assert "sample 2 of 4" in str(frame)


def test_weak_instability_can_be_integrated_and_dependent_constants_are_ignored():
    H, alpha, *_ = case("chaotic_hbar1")
    narrow = rd.WavePacket(alpha.p, alpha.q, hbar=1e-3)
    assert rd.find_frame(H, narrow, np.linspace(0, 0.5, 401)).sampled_dims == 2
    assert (
        rd.find_frame(H, narrow, np.linspace(0, 0.5, 401), rd.Reduced(linear_tol=1)).sampled_dims
        == 0
    )
    ts = case("chaotic_hbar1").ts
    doubled = rd.find_frame(H, alpha, ts, rd.Reduced([lambda p, q: H(p, q) ** 2]))
    assert (
        scipy.linalg.subspace_angles(doubled.sampled, rd.find_frame(H, alpha, ts).sampled).max()
        < 1e-6
    )

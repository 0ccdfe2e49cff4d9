"""What a result prints."""

import pytest

import rdmc_jax as rd


def summary(f=lambda p, q: q[0], **settings):
    return str(rd.expectation(rd.models.harmonic(), rd.WavePacket(0, 1), f, [0, 1], **settings))


def test_a_dict_prints_its_names_and_values():
    text = summary(lambda p, q: {"height": q[0], "z": q + 1j * p})
    assert "height: 1 first, 0.540302 last" in text
    assert "z: [1+0j] first, [0.5403-0.8415j] last" in text


@pytest.mark.parametrize(
    ("sampler", "samples", "note"),
    [
        (rd.Sobol(10), 16384, "unbalanced: 10,240 or 20,480"),
        (rd.Sobol(), 20000, "unbalanced: 16,384 or 32,768"),
        (rd.Sobol(10), 10240, None),
        (rd.Random(), 20000, None),
    ],
)
def test_unbalanced_sobol_points_are_noted(sampler, samples, note):
    text = summary(method=rd.Full(), sampler=sampler, samples=samples)
    assert note in text if note else "unbalanced" not in text

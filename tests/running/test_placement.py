"""Beside a GPU, the CPU plans small problems. Here a second CPU device plays the GPU."""

import pytest

from tests.running.test_machines import printed

CODE = """
from types import SimpleNamespace
import numpy as np
from rdmc_jax._core import machine
from rdmc_jax._running import chunks

(cpu, card), in_use, Kernel, places = jax.devices(), machine.devices_in_use, chunks.Kernel, []
machine.devices_in_use = lambda: [SimpleNamespace(platform="gpu" if card in in_use() else "cpu")]
chunks.Kernel = lambda *inputs: places.append(in_use()[0].id) or Kernel(*inputs)

def mean(b):
    H, alpha = lambda p, q: p @ p / 2 + b @ q**4, rd.WavePacket(1, 0)
    return rd.expectation(H, alpha, lambda p, q: q[0], [1.0], samples=1024).value

with jax.default_device(card):
    value = mean(jax.device_put(np.ones(1), card))
print(value.device.id, "".join(map(str, places)), value[0], mean(np.ones(1))[0])
"""


@pytest.mark.slow
def test_the_pilots_run_on_the_cpu_and_the_run_on_the_card():
    device, places, value, on_cpu = printed(CODE, JAX_NUM_CPU_DEVICES="2")
    assert device == "1" and places[0] == "0" and set(places.lstrip("0")) == {"1"}
    assert float(value) == pytest.approx(float(on_cpu), rel=1e-9)


@pytest.mark.parametrize("chosen", [{}, {"XLA_PYTHON_CLIENT_PREALLOCATE": "true"}])
def test_a_cards_memory_is_taken_as_needed_unless_the_user_has_chosen(chosen, monkeypatch):
    monkeypatch.delenv("XLA_PYTHON_CLIENT_PREALLOCATE", raising=False)
    code = "from jaxlib.xla_client import generate_pjrt_gpu_plugin_options as options\n"
    assert printed(code + "print(options()['preallocate'])", **chosen) == [str(bool(chosen))]

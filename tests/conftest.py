import gc
import os
import subprocess
import sys

import jax
import matplotlib
import pytest

matplotlib.use("Agg")
gc.set_threshold(100_000)  # Tracing makes millions of objects, and JAX keeps most.


def pytest_addoption(parser):
    parser.addoption("--light", action="store_true", help="have XLA not optimise, to save time")
    parser.addoption("--checked", action="store_true", help="check the Wigner method in all tests")


def xla_knows(flag):
    """A flag that its version lacks makes XLA abort, so another process tries it."""
    trial, environment = "import jax; jax.devices()", os.environ | {"XLA_FLAGS": flag}
    done = subprocess.run([sys.executable, "-c", trial], env=environment, capture_output=True)
    return done.returncode == 0


def pytest_configure(config):
    if config.option.checked:
        config.addinivalue_line("filterwarnings", "ignore::rdmc_jax.TruncationWarning")
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # The workers already fill the cores.
    if config.option.light and "XLA_FLAGS" not in os.environ:
        flags = ["--xla_backend_optimization_level=0", "--xla_cpu_use_fusion_emitters=false"]
        os.environ["XLA_FLAGS"] = " ".join(filter(xla_knows, flags))


@pytest.fixture(scope="session", autouse=True)
def shared_compile_cache(pytestconfig):
    """Most of the suite's time is compilation, so workers, subprocesses and later runs share it."""
    folder = os.environ.get("JAX_COMPILATION_CACHE_DIR") or str(pytestconfig.cache.mkdir("xla"))
    for name, value in {
        "compilation_cache_dir": folder,
        "persistent_cache_min_compile_time_secs": 0.0,
    }.items():
        jax.config.update(f"jax_{name}", value)
        os.environ[f"JAX_{name.upper()}"] = str(value)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item):
    """Skip the check of the Wigner method, which would compile one more program in each test."""
    with pytest.MonkeyPatch.context() as patch:
        if not (item.config.option.checked or item.get_closest_marker("checked")):
            patch.setattr("rdmc_jax._running.method_check.why_unchecked", lambda _: "it is a test")
        return (yield)


@pytest.fixture
def compilations():
    """The names of the functions that XLA is asked for while the test runs."""
    names = []

    def note(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            names.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(note)
    yield names
    jax.monitoring.unregister_event_duration_listener(note)

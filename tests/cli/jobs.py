"""A small job, and ways to write and run it."""

from rdmc_jax._cli import main

JOB = """# Schrödinger's coherent state
[hamiltonian]
model = "harmonic"
omega = 1.0
[alpha]
p = [0]
q = [1]
hbar = 0.7
[run]
quantity = "return_probability"
method = "reduced"
times = {stop = 2, count = 3}
samples = 1000
"""


def rdmc(*arguments):
    return main([str(argument) for argument in arguments])


def written(folder, content, name="job.toml"):
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder / name

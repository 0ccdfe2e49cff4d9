"""Finds the Pythons that CI tests under, and checks its JAX. It fails if it cannot."""

import os
import re
import subprocess
import sys
from importlib import metadata
from pathlib import Path

PROJECT = (Path(__file__).parents[1] / "pyproject.toml").read_text()
_ASK = "import ensurepip, sys; v = sys.version_info; v[3] == 'final' and print(*v[:3])"


def pythons() -> dict[tuple[int, ...], Path]:
    """Those on the path or in pyenv that can make an environment, by version."""
    pyenv = Path(os.environ.get("PYENV_ROOT", "~/.pyenv")).expanduser()
    found = {}
    for folder in [*map(Path, os.get_exec_path()), *pyenv.glob("versions/*/bin")]:
        for path in folder.glob("python3*"):
            if re.fullmatch(r"python3(\.\d+)?", path.name) and os.access(path, os.X_OK):
                answer = subprocess.run([path, "-c", _ASK], capture_output=True, text=True).stdout
                if answer:
                    found[tuple(map(int, answer.split()))] = path
    return found


def declared(pattern: str) -> tuple[int, ...]:
    return tuple(map(int, re.findall(pattern, PROJECT)[0].split(".")))


def python(which: str) -> Path:
    found, lowest = pythons(), declared(r'requires-python = ">=([\d.]+)"')
    suitable = [v for v in found if (v[:2] == lowest if which == "oldest" else v[:2] > lowest)]
    if not suitable:
        wanted = "Python" if which == "oldest" else "a Python newer than"
        sys.exit(f"CI needs {wanted} {lowest[0]}.{lowest[1]}, on the path or in pyenv.")
    return found[max(suitable)]


def check_jax() -> None:
    """pip takes an older JAX in silence if this Python, or another package, allows no newer."""
    major, minor = declared(r'"jax>=[\d.]+,<([\d.]+)"')
    version = metadata.version("jax")
    if not version.startswith(f"{major}.{minor - 1}."):
        sys.exit(f"CI must test JAX {major}.{minor - 1}, the newest declared, but has {version}.")
    print(f"Testing JAX {version} on Python {sys.version.split()[0]}.")


if __name__ == "__main__":
    if sys.argv[1] == "check-jax":
        check_jax()
    else:
        print(python(sys.argv[1]))

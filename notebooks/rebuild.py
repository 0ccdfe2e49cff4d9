"""Runs the notebooks and saves their pictures. --small runs them cheaply and saves nothing."""

import argparse
import os
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import nbformat
from nbclient import NotebookClient

FOLDER = Path(__file__).parent


def run(path, saves):
    start, notebook = time.perf_counter(), nbformat.read(path, 4)
    NotebookClient(notebook, timeout=900, kernel_name="python3", record_timing=False).execute()
    if saves:
        nbformat.write(notebook, path)
    return f"{path.name}: {time.perf_counter() - start:.0f} s"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true")
    parser.add_argument("notebooks", nargs="*", type=Path, default=sorted(FOLDER.glob("*.ipynb")))
    options = parser.parse_args()
    os.environ["RDMC_SMALL"] = "1" if options.small else ""
    os.environ["TQDM_DISABLE"] = "1"
    with ProcessPoolExecutor(2) as pool:  # Compiling keeps only one core busy.
        for line in pool.map(partial(run, saves=not options.small), options.notebooks):
            print(line, flush=True)

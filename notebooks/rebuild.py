"""Runs the notebooks and saves their pictures. --small runs them cheaply and saves nothing."""

import argparse
import os
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient

FOLDER = Path(__file__).parent

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true")
    parser.add_argument("notebooks", nargs="*", type=Path, default=sorted(FOLDER.glob("*.ipynb")))
    options = parser.parse_args()
    os.environ["RDMC_SMALL"] = "1" if options.small else ""
    os.environ["TQDM_DISABLE"] = "1"
    for path in options.notebooks:
        start, notebook = time.perf_counter(), nbformat.read(path, 4)
        NotebookClient(notebook, timeout=900, kernel_name="python3", record_timing=False).execute()
        if not options.small:
            nbformat.write(notebook, path)
        print(f"{path.name}: {time.perf_counter() - start:.0f} s", flush=True)

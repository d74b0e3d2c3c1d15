"""Run the notebooks. With --save, store their outputs."""

import argparse
import os
import sys
import tempfile
from pathlib import Path

import nbformat
from jupyter_client import AsyncKernelManager
from nbclient import NotebookClient

FOLDER = Path(__file__).parent


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("paths", nargs="*", type=Path, default=sorted(FOLDER.glob("*.ipynb")))
    parser.add_argument("--save", action="store_true")
    options = parser.parse_args()
    # The kernel is then this environment's Python, whether or not it is activated.
    os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    os.environ.pop("MPLBACKEND", None)
    for path in options.paths:
        print(path.name, flush=True)
        notebook = nbformat.read(path, as_version=4)
        with tempfile.TemporaryDirectory() as folder:
            # Local sockets, so that no port is opened.
            local = {"transport": "ipc", "ip": f"{folder}/kernel"} if os.name == "posix" else {}
            kernel = AsyncKernelManager(kernel_name="python3", **local)
            client = NotebookClient(notebook, kernel, timeout=1200, record_timing=False)
            client.execute(cleanup_kc=True)
        for cell in notebook.cells:
            if "outputs" in cell:
                # Progress bars and warnings hold timings and local paths.
                cell.outputs = [out for out in cell.outputs if out.get("name") != "stderr"]
        if options.save:
            nbformat.write(notebook, path)


if __name__ == "__main__":
    main()

"""Execute the notebooks, and fail if any cell does: `python notebooks/run.py [--write] [names]`."""

import argparse
import os
import sys
import tempfile
import time
from pathlib import Path

import nbformat
from ipykernel.kernelspec import get_kernel_dict
from jupyter_client.kernelspec import KernelSpec
from jupyter_client.manager import AsyncKernelManager
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError, CellTimeoutError, DeadKernelError
from traitlets.config import Config

FOLDER = Path(__file__).resolve().parent
SECONDS_PER_CELL = 1200


class ThisPython(AsyncKernelManager):
    """Run on this interpreter, whichever one the user's "python3" kernel names."""

    @property
    def kernel_spec(self) -> KernelSpec:
        return KernelSpec(**get_kernel_dict())


def execute(path: Path, write: bool) -> None:
    notebook = nbformat.read(path, as_version=4)
    with tempfile.TemporaryDirectory() as scratch:
        # Sockets in a private folder open no port.
        connection = {} if sys.platform == "win32" else {"transport": "ipc", "ip": f"{scratch}/kernel"}
        NotebookClient(
            notebook,
            kernel_manager_class=ThisPython,
            config=Config(KernelManager=connection),
            timeout=SECONDS_PER_CELL,
            record_timing=False,
            coalesce_streams=True,
            resources={"metadata": {"path": scratch}},
        ).execute()
    for cell in notebook.cells:
        if cell.cell_type == "code":
            # Progress bars and the paths in warnings belong to this machine, so they are not stored.
            cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
    if write:
        nbformat.write(notebook, path)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="parts of file names, such as wilms (default: all)")
    parser.add_argument("--write", action="store_true", help="store the new outputs in the notebooks")
    options = parser.parse_args()

    paths = sorted(FOLDER.glob("*.ipynb"))
    chosen = {
        name: [path for path in paths if Path(name).name in path.name] for name in options.names or [""]
    }
    if unknown := [name for name, matches in chosen.items() if not matches]:
        parser.error(f"no notebook matches {unknown}; choose from {[path.stem for path in paths]}")

    os.environ.pop("MPLBACKEND", None)  # Any but the kernel's own would leave the figures out.
    failed = False
    for path in sorted({path for matches in chosen.values() for path in matches}):
        started = time.monotonic()
        try:
            execute(path, options.write)
            print(f"{path.name}: ran in {time.monotonic() - started:.0f} s", flush=True)
        except (CellExecutionError, CellTimeoutError, DeadKernelError) as error:
            failed = True
            print(f"{path.name}: FAILED\n{error}", file=sys.stderr, flush=True)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())

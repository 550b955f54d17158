"""Executes the notebooks, which assert their findings.

python notebooks/run.py              all, at reduced size; writes nothing
python notebooks/run.py 02 05        those whose names start so
python notebooks/run.py --write      at full size, and saves the outputs
"""

import argparse
import os
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import nbformat
from jupyter_client import AsyncKernelManager
from jupyter_client.kernelspec import KernelSpecManager
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError, CellTimeoutError, DeadKernelError

FOLDER = Path(__file__).resolve().parent
SECONDS_A_CELL = 900
METADATA = {
    "kernelspec": {"display_name": "Python 3", "language": "python", "name": "python3"},
    "language_info": {"name": "python"},
}


def execute(path: Path, quick: bool) -> nbformat.NotebookNode:
    notebook = nbformat.read(path, as_version=4)
    environment = os.environ | {"JAXMCGRAD_QUICK": "1" if quick else "0"}
    environment.pop("MPLBACKEND", None)  # another backend would keep the plots out of the outputs
    with tempfile.TemporaryDirectory() as folder:
        # With no folders to search, "python3" can only be the running interpreter's own kernel.
        manager = AsyncKernelManager(
            kernel_name="python3", kernel_spec_manager=KernelSpecManager(kernel_dirs=[])
        )
        if os.name == "posix":  # so that kernels that start together cannot pick the same port
            manager.transport, manager.ip = "ipc", os.path.join(folder, "kernel")
        client = NotebookClient(
            notebook, manager, timeout=SECONDS_A_CELL, record_timing=False, coalesce_streams=True
        )
        return client.execute(cwd=folder, env=environment, cleanup_kc=True)


def is_noise(output: nbformat.NotebookNode) -> bool:
    """Widgets, and stderr, where progress bars and logs go."""
    widget = "application/vnd.jupyter.widget-view+json" in output.get("data", {})
    return widget or output.get("name") == "stderr"


def save(notebook: nbformat.NotebookNode, path: Path) -> None:
    notebook.metadata = nbformat.from_dict(METADATA)
    for cell in notebook.cells:
        cell.metadata.pop("execution", None)
        if cell.cell_type == "code":
            cell.outputs = [output for output in cell.outputs if not is_noise(output)]
    nbformat.write(notebook, path)


def passes(path: Path, write: bool) -> bool:
    start = time.perf_counter()
    try:
        notebook = execute(path, quick=not write)
    except (CellExecutionError, CellTimeoutError, DeadKernelError) as error:
        print(f"{path.name}: FAILED\n{error}", flush=True)
        return False
    if write:
        save(notebook, path)
    print(f"{path.name}: passed in {time.perf_counter() - start:.0f} s", flush=True)
    return True


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("names", nargs="*", help="paths of notebooks, or starts of their names")
    parser.add_argument("--write", action="store_true", help="run at full size, and save")
    parser.add_argument("--jobs", type=int, help="notebooks at once: 2, or 1 with --write")
    options = parser.parse_args()

    known, paths = sorted(FOLDER.glob("*.ipynb")), []
    for name in options.names:
        matches = [path for path in known if path.name.startswith(Path(name).name)]
        if not matches:
            parser.error(f"{name} is none of {', '.join(path.stem for path in known)}")
        paths += matches

    # The reduced size is mostly compilation, on one core. Saved outputs show times, so run alone.
    with ThreadPoolExecutor(options.jobs or (1 if options.write else 2)) as pool:
        results = list(
            pool.map(lambda path: passes(path, options.write), sorted(set(paths or known)))
        )
    return 0 if all(results) else 1


if __name__ == "__main__":
    sys.exit(main())

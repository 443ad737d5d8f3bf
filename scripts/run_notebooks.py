"""Run every notebook, and fail on an error. With --write, store the new outputs."""

import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient

FOLDER = Path(__file__).parents[1] / "notebooks"


def is_progress_bar(output: nbformat.NotebookNode) -> bool:
    return output.get("name") == "stderr" and output.text.lstrip("\n").startswith("\r")


def main() -> None:
    for path in sorted(FOLDER.glob("*.ipynb")):
        print(path.name, flush=True)
        notebook = nbformat.read(path, as_version=4)
        NotebookClient(notebook, timeout=600, kernel_name="python3", record_timing=False).execute()
        if "--write" in sys.argv:
            for cell in notebook.cells:
                if cell.cell_type == "code":
                    cell.outputs = [out for out in cell.outputs if not is_progress_bar(out)]
            nbformat.write(notebook, path)


if __name__ == "__main__":
    main()

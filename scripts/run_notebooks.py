"""Run every notebook, and fail on an error or a warning. With --write, store the new outputs.

A cell whose point is a warning must have the tag "warns".
"""

import re
import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient

FOLDER = Path(__file__).parents[1] / "notebooks"


def is_progress_bar(output: nbformat.NotebookNode) -> bool:
    return output.get("name") == "stderr" and output.text.lstrip("\n").startswith("\r")


def unexpected_warnings(notebook: nbformat.NotebookNode) -> list[str]:
    return [
        output.text
        for cell in notebook.cells
        if "warns" not in cell.metadata.get("tags", ())
        for output in cell.get("outputs", ())
        if output.get("name") == "stderr" and re.search(r"\wWarning: ", output.text)
    ]


def main() -> None:
    for path in sorted(FOLDER.glob("*.ipynb")):
        print(path.name, flush=True)
        notebook = nbformat.read(path, as_version=4)
        NotebookClient(notebook, timeout=600, kernel_name="python3", record_timing=False).execute()
        if warned := unexpected_warnings(notebook):
            sys.exit(f"{path.name} drew a warning:\n{''.join(warned)}")
        if "--write" in sys.argv:
            for cell in notebook.cells:
                if cell.cell_type == "code":
                    cell.outputs = [out for out in cell.outputs if not is_progress_bar(out)]
            nbformat.write(notebook, path)


if __name__ == "__main__":
    main()

"""Run Python with the given arguments on the oldest and newest versions that gmmjax allows."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

UV = str(Path(sys.executable).with_name("uv"))
ENVIRONMENTS = [("3.13", "highest"), ("3.11", "lowest-direct"), ("3.11", "highest")]


def interpreter(version: str) -> str:
    """One that is installed or that conda-forge has, or else the version, for uv to download."""
    pyenv = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv"))
    if installed := sorted(pyenv.glob(f"versions/{version}.*/bin/python")):
        return str(installed[-1])
    if on_path := shutil.which(f"python{version}"):
        return on_path
    if micromamba := shutil.which("micromamba"):
        folder = Path(f".venv-python-{version}").resolve()
        create = [micromamba, "create", "--quiet", "--yes", "--prefix", str(folder)]
        subprocess.run([*create, "--channel", "conda-forge", f"python={version}"], check=True)
        return str(folder / "bin" / "python")
    return version


def passes(version: str, resolution: str) -> bool:
    print(f"\nPython {version}, with the {resolution} versions", flush=True)
    folder = f".venv-{version}-{resolution}"
    python = f"{folder}/bin/python"
    install = [UV, "pip", "install", "--quiet", "--compile-bytecode", "--python", python]
    steps = [
        [UV, "venv", "--quiet", "--clear", "--python", interpreter(version), folder],
        [*install, "--resolution", resolution, "--editable", ".[plot,dask]", "--group", "test"],
        [python, "-c", "import jax; print('jax', jax.__version__)"],
        [python, *sys.argv[1:]],
    ]
    return all(subprocess.run(step).returncode == 0 for step in steps)


if __name__ == "__main__":
    failed = [environment for environment in ENVIRONMENTS if not passes(*environment)]
    sys.exit(f"Failed: {failed}" if failed else 0)

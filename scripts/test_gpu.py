"""Compile for an A100 that is not there, on the oldest JAX allowed and the newest, side by side."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

from test_versions import UV, interpreter

# For each JAX, a Python that it supports, and its CUDA plugin with NVIDIA's compiler.
ENVIRONMENTS = {
    "oldest": ("3.11", "jax==0.10.2 jax-cuda12-plugin==0.10.2 nvidia-cuda-nvcc-cu12"),
    "newest": ("3.13", "jax jax-cuda13-plugin nvidia-cuda-nvcc"),
}


def passes(name: str) -> bool:
    (version, packages), folder = ENVIRONMENTS[name], f".venv-gpu-{name}"
    python = f"{folder}/bin/python"
    install = [UV, "pip", "install", "--quiet", "--compile-bytecode", "--python", python]
    steps = [
        [UV, "venv", "--quiet", "--clear", "--python", interpreter(version), folder],
        [*install, "--editable", ".", "pytest", *packages.split()],
        [python, "-c", "import jax; print('jax', jax.__version__)"],
        # The other tests' conftest.py switches off the optimisations that are under test here.
        [python, "-m", "pytest", "-q", "--noconftest", "tests/gpu", *sys.argv[1:]],
    ]
    settings = os.environ | {"JAX_PLATFORMS": "cpu", "OPENBLAS_NUM_THREADS": "1"}
    output = ""
    for step in steps:
        done = subprocess.run(step, env=settings, capture_output=True, text=True)
        output += done.stdout + done.stderr
        if done.returncode:
            break
    print(f"\nThe {name} JAX\n{output}", flush=True)
    return done.returncode == 0


if __name__ == "__main__":
    with ThreadPoolExecutor() as pool:
        passed = dict(zip(ENVIRONMENTS, pool.map(passes, ENVIRONMENTS), strict=True))
    failed = [name for name in ENVIRONMENTS if not passed[name]]
    sys.exit(f"Failed: {failed}" if failed else 0)

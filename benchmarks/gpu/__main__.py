"""Compile five runs for an A100, and print what their programs show. Nothing runs on a GPU.

Use the Python of an environment that `make test-gpu` has made, with JAX_PLATFORMS=cpu.
"""

import jax

from benchmarks.gpu import kernels
from benchmarks.gpu.compiler import AbsentGpu
from benchmarks.gpu.studies import STUDIES

# So many fits on the CPU show how many steps the slowest lane takes.
_TRIAL = 256

print(f"jax {jax.__version__}. The rate is an estimate, by a roofline that ignores arithmetic.")
print("| run | lanes | compiling, processor s | temporary GB | kernels a step | GB a step ", end="")
print("| estimated fits a second |\n" + "| --- " * 7 + "|")
for name, (study, lanes) in STUDIES.items():
    trial = study(_TRIAL, statistic=lambda fit, _: fit.steps, progress=False)
    gpu = AbsentGpu()
    with gpu.in_use() as executor:
        study(lanes, chunk_size=lanes, executor=executor, progress=False)
    (program,) = gpu.programs.values()
    whole = kernels.parse(program.compiled.as_text())
    step, minimisations = kernels.solver_step(whole), 2 + (trial.conventions.method == "cue")
    seconds = kernels.roofline_seconds(whole, trial.statistics.max() / minimisations)
    temporary = program.compiled.memory_analysis().temp_size_in_bytes
    cells = [f"{lanes:,}", f"{program.seconds:.0f}", f"{temporary / 1e9:.1f}", len(step)]
    cells += [f"{sum(step) / 1e9:.2f}", f"{round(lanes / seconds, -3):,.0f}"]
    print("|", " | ".join(map(str, [name, *cells])), "|", flush=True)

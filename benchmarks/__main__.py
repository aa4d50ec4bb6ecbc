"""Run every benchmark, or those named, and print each figure beside its target."""

import platform
import sys
from importlib.metadata import version

from threadpoolctl import threadpool_info

from benchmarks import diagnostics, fit, inference, resources, selection

BENCHMARKS = {
    function.__name__: function
    for function in [
        *(fit.tall, fit.wide, fit.factor, fit.small),
        *(inference.robust, inference.tables),
        *(diagnostics.influence, diagnostics.influence_frame, diagnostics.plots),
        *(selection.stepwise, selection.subsets, selection.lasso_cv, selection.lasso_path),
        *(resources.importing, resources.memory, resources.growth),
        *(resources.bystanders, resources.refusals),
    ]
}


def main(names):
    if unknown := set(names) - set(BENCHMARKS):
        sys.exit(f"No benchmark is named {min(unknown)}. Choose from {', '.join(BENCHMARKS)}.")
    packages = ["numpy", "pandas", "statsmodels", "pyfixest", "polars-ds"]
    print(f"Python {platform.python_version()},", ", ".join(f"{p} {version(p)}" for p in packages))
    blas = next(pool for pool in threadpool_info() if pool["user_api"] == "blas")
    print(f"{blas['internal_api']} {blas.get('architecture')}, {blas['num_threads']} threads\n")
    for name in names or BENCHMARKS:
        for figure in BENCHMARKS[name]():
            print(figure, flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])

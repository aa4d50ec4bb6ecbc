"""Run every benchmark, or those named, and print each figure beside its target.

A name is that of a module, such as `fit`, or of one of its benchmarks, such as `fit.tall`.
"""

import platform
import sys
from importlib import import_module
from importlib.metadata import version

from threadpoolctl import threadpool_info

BENCHMARKS = {
    "accuracy": "reference_data routes",
    "fit": "tall wide tall_untidy wide_untidy factor small",
    "inference": "robust tables wide_tables small_sample_clusters tukey",
    "effects": "slopes",
    "absorbing": "connected ring local ring_by_default accuracy memory",
    "resampling": "pairs wild",
    "diagnostics": "influence influence_frame plots",
    "diagnosis": "false_alarms other_estimators power speed",
    "selection": "stepwise subsets lasso_cv lasso_path",
    "components": "pls pls_cv pcr",
    "multivariate": "responses",
    "robust": "huber mm median median_with_errors",
    "instruments": "two_stages",
    "grouped": "classical robust",
    "gls": "autoregression",
    "mixed": "slopes nested crossed serial variances kenward_roger",
    "additive": "additive smoothers",
    "transform": "box_cox box_tidwell alternating",
    "scale": "partitions",
    "growth": "tenfold",
    "resources": "importing memory saved_size bystanders refusals",
}


def main(names):
    every = [f"{module}.{name}" for module, text in BENCHMARKS.items() for name in text.split()]
    if unknown := set(names) - {*every, *BENCHMARKS}:
        sys.exit(f"No benchmark is named {min(unknown)}. Choose from {', '.join(every)}.")
    packages = ["numpy", "pandas", "statsmodels", "pyfixest", "polars-ds", "scikit-learn", "dask"]
    print(f"Python {platform.python_version()},", ", ".join(f"{p} {version(p)}" for p in packages))
    import_module("numpy")
    blas = next(pool for pool in threadpool_info() if pool["user_api"] == "blas")
    print(f"{blas['internal_api']} {blas.get('architecture')}, {blas['num_threads']} threads\n")
    verdicts = []
    for module, name in (each.split(".") for each in every):
        if not names or {module, f"{module}.{name}"} & set(names):
            for figure in getattr(import_module(f"benchmarks.{module}"), name)():
                print(figure, flush=True)
                verdicts += [] if figure.is_met is None else [bool(figure.is_met)]
    print(f"\n{sum(verdicts)} of {len(verdicts)} targets met")


if __name__ == "__main__":
    main(sys.argv[1:])

"""What results need only for the sake of statsmodels' scripts."""

from typing import Any

import pandas as pd

REMEDIES = {
    "remove_data": "Results never change. save(path) writes them without their rows of data.",
    "load": "Use linmod.load(path).",
    "info_criteria": "Use .aic, .aicc or .bic; for another penalty, start from .llf and .rank.",
    "el_test conf_int_el": 'Without normal errors, use get_robustcov_results("HC3").',
    "cov_kwds": "See .cov_type; the summary describes the covariance.",
    "diagn": "Use diagnose(), or the tests in linmod.diagnostics.",
}


class Unlabelled:
    """Results whose attributes are plain arrays."""

    def __init__(self, results: object) -> None:
        self._labelled = results

    def __getattr__(self, name: str) -> Any:
        value = getattr(object.__getattribute__(self, "_labelled"), name)
        return value.to_numpy() if isinstance(value, pd.Series | pd.DataFrame) else value

"""The first stage as ordinary results, with a fit for each endogenous column."""

from dataclasses import replace

import numpy as np
import pandas as pd

from linmod.base.model import model_of
from linmod.base.refit import Change, restated
from linmod.base.specification import Specification
from linmod.design.formula.variables import Variable
from linmod.design.sample import Source
from linmod.errors import InferenceError
from linmod.estimators.instrumental.notation import Equations
from linmod.estimators.linear.models import OLS, WLS
from linmod.estimators.linear.results import RegressionResults
from linmod.inference.covariance_types import FitOptions


def first_stage(
    equations: Equations, joint: Specification, name: str, options: FitOptions
) -> RegressionResults:
    plain = {term[0].label: term[0] for term in equations.endogenous if len(term) == 1}
    if (response := plain.get(name)) is None:
        response, joint = Variable.of_column(name, name), _with_column(joint, name)
    change = Change(formula=equations.first_stage(response), keeps_rows=True)
    specification = restated(joint, change, takes_partitions=True)
    kind = OLS if joint.whitener.precisions is None else WLS
    return model_of(kind, specification).fit(**vars(options))


def _with_column(joint: Specification, name: str) -> Specification:
    """A column of the design, such as a factor's indicator, as a column of the data."""
    sample, frame = joint.sample, joint.source.read
    if not sample.has_rows:
        raise InferenceError(
            f"With data in partitions, first_stage needs each endogenous term to be one column of "
            f"numbers. Add {name} to the data as such a column, or use weak_instruments()."
        )
    sample.check_unchanged()
    chosen = np.array([each == name for each in sample.design.layout.names], dtype=np.float64)
    values = np.full(len(frame), np.nan)
    values[sample.rows.pick(np.arange(len(frame)))] = sample.design.unshifted().times(chosen)
    columns = {**dict(frame.read_columns()), name: pd.Series(values, frame.labels)}
    return replace(joint, source=Source(frame.holding(columns)))

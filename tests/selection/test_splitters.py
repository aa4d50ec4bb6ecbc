"""scikit-learn's splitters as folds, against a fit to each training set."""

import numpy as np
import pytest
from sklearn import model_selection as sk

import linmod
from linmod import OLS, WLS, cross_validate
from tests.support import close, random_frame

FORMULA = "y ~ x + z + b"


class Given:
    def __init__(self, *splits):
        self.splits = splits

    def split(self, X, y, groups):
        return self.splits

    def get_n_splits(self):
        return len(self.splits)


@pytest.mark.parametrize(
    "splitter",
    [
        sk.KFold(4, shuffle=True, random_state=1),
        sk.LeaveOneOut(),
        sk.RepeatedKFold(n_splits=2, n_repeats=2, random_state=0),
        sk.TimeSeriesSplit(3, gap=2, max_train_size=20),
        sk.ShuffleSplit(3, train_size=0.5, test_size=0.2, random_state=0),
        sk.ShuffleSplit(1, random_state=0),
        sk.GroupKFold(3),
        sk.LeaveOneGroupOut(),
        Given(([*range(20), 3, 3, 7], range(20, 30))),
    ],
    ids=lambda splitter: type(splitter).__name__,
)
def test_each_split_is_predicted_from_its_own_training_rows(splitter):
    data = random_frame(0, 40).set_axis(range(140, 100, -1))
    data.loc[135, "x"] = np.nan
    used, groups = data.dropna(), "c" if "Group" in repr(splitter) else None
    table = cross_validate(WLS(FORMULA, data, "w"), splitter, groups=groups)
    expected = [
        WLS(FORMULA, used.iloc[old], "w").fit().score(used.iloc[new], weights="w").iloc[0]
        for old, new in splitter.split(used, used.y, groups and used[groups])
    ]
    close(table, [each[["nobs", "sse", "mse"]] for each in expected])


def test_tuning_and_best_subsets_take_splitters():
    data, splitter = random_frame(1), sk.TimeSeriesSplit(3)
    overall = cross_validate(OLS(FORMULA, data), splitter).mse.mean()
    fit = linmod.Lasso(FORMULA, data).fit(folds=splitter, alphas=[0, 9])
    close(fit.tuning.cv[0], overall)
    close(fit.params, OLS(FORMULA, data).fit().params)
    assert "validation on 3 splits" in str(fit.update(subset="t > 49").summary())
    table = linmod.best_subsets(OLS(FORMULA, data)).validate(folds=splitter)
    close(table.validation.iloc[-1], overall)
    with pytest.raises(linmod.OptionError, match="One split gives no standard error"):
        linmod.Ridge(FORMULA, data).fit(folds=sk.ShuffleSplit(1), rule="1se")


def test_too_few_training_rows_give_nan():
    with pytest.warns(linmod.RankWarning, match="fold 0 is NaN.*too few rows"):
        table = cross_validate(OLS("y ~ x + z + t", random_frame(2, 12)), sk.TimeSeriesSplit(3))
    assert table.mse.isna().tolist() == [True, False, False]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"folds": sk.KFold}, r"Call it, as in folds=KFold\(\)"),
        ({"folds": sk.KFold().split(range(79))}, "takes a splitter itself"),
        ({"folds": list(sk.KFold().split(range(79)))}, "takes a splitter itself"),
        ({"folds": sk.KFold(), "seed": 3}, "random_state"),
        ({"folds": sk.KFold(100)}, "KFold cannot split the 79 rows in use"),
        ({"folds": sk.GroupKFold()}, "'groups' parameter"),
        ({"folds": sk.PredefinedSplit(np.arange(80) % 3)}, "drop those rows before"),
        ({"folds": Given((range(50), range(40, 60)))}, "also trains on"),
        ({"folds": Given(([], range(9)))}, "some training and some test rows"),
        ({"folds": Given()}, "no splits"),
    ],
)
def test_bad_splitters(options, message):
    with pytest.raises(linmod.OptionError, match=message):
        cross_validate(OLS(FORMULA, random_frame(3), subset=np.arange(80) > 0), **options)


def test_partitions_take_no_splitter():
    chunks = linmod.Chunks(lambda: [random_frame(4)])
    with pytest.raises(linmod.OptionError, match="the data are in partitions"):
        cross_validate(OLS(FORMULA, chunks), sk.KFold())

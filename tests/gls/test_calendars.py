"""Dates on any usual calendar give the fit that numbering the steps gives."""

import numpy as np
import pandas as pd
import pytest
from pandas.tseries.holiday import USFederalHolidayCalendar
from scipy import signal

import linmod
from linmod import AR, AR1, GLS
from tests.support import close

N = 60
WORKING_DAY = pd.offsets.CustomBusinessDay(calendar=USFederalHolidayCalendar())


def dates(freq, start="2011-01-01", **options):
    return pd.date_range(start, periods=N, freq=freq, **options)


def rolled(days):
    return pd.DatetimeIndex([WORKING_DAY.rollforward(day) for day in days])


CALENDARS = {
    **{f: (dates(f), "1 month") for f in ("BME", "BMS", "MS", "WOM-3FRI")},
    "LWOM-FRI": (dates(pd.offsets.LastWeekOfMonth(weekday=4)), "1 month"),
    **{f: (dates(f), "1 quarter") for f in ("BQE", "BQS", "QE-NOV", "REQ-N-DEC-SAT-1")},
    **{f: (dates(f), "1 year") for f in ("BYE", "BYS", "RE-N-DEC-SAT")},
    **{f: (dates(f), "half month") for f in ("SME", "SMS", "SMS-16")},
    "2BME": (dates("2BME"), "2 months"),
    "B": (dates("B"), "business day"),
    "D": (dates("D"), "1 day"),
    "W": (dates("W-WED"), "1 week"),
    "2W": (dates("2W"), "2 weeks"),
    "4W": (dates("4W"), "4 weeks"),
    "30D": (dates("30D"), "30 days"),
    "month ends, rolled into the next": (rolled(dates("ME")), "1 month"),
    "mid-months, rolled": (rolled(dates("MS") + pd.Timedelta(days=14)), "1 month"),
    "half months, rolled": (rolled(dates("SMS")), "half month"),
    "Mondays, rolled": (rolled(dates("W-MON")), "1 week"),
    "days in summer time": (dates("D", "2021-03-01", tz="CET"), "1 day"),
    "those days in UTC": (dates("D", "2021-03-01", tz="CET").tz_convert("UTC"), "1 day"),
    "weeks in UTC": (dates("W", tz="CET").tz_convert(None), "1 week"),
    "months in UTC": (dates("MS", tz="Europe/London").tz_convert("UTC"), "1 month"),
    "business days in summer time": (dates("B", "2021-03-01", tz="Asia/Jerusalem"), "business day"),
    "hours in summer time": (dates("h", "2021-10-30", tz="CET"), "1 hour"),
    "6 hours": (dates("6h", "2021-03-20", tz="CET"), "6 hours"),
    "3 hours on the wall": (dates("3h", "2021-03-25").tz_localize("CET"), "3 hours"),
    "ends of periods": (dates("MS").to_period("M").to_timestamp(how="end"), "1 month"),
    "weekly periods": (dates("W").to_period("W"), "1 week"),
    "fiscal quarters": (dates("QS").to_period("Q-MAR"), "1 quarter"),
}


def series(times):
    errors = signal.lfilter([1], [1, 0.64], np.random.default_rng(0).normal(size=len(times)))
    data = pd.DataFrame({"y": errors, "t": times, "k": np.arange(len(times))})
    return data.drop(index=[7, 20, 21, 40]).sample(frac=1, random_state=0)


@pytest.mark.parametrize("name", CALENDARS)
def test_a_calendar_is_counted_in_its_own_steps(name):
    times, step = CALENDARS[name]
    data = series(times)
    fit, numbered = (GLS("y ~ 1", data, AR1(time=time)).fit() for time in "tk")
    assert fit.sigma.step == step and fit.sigma.rho < -0.4
    close([fit.sigma.rho, fit.llf], [numbered.sigma.rho, numbered.llf])
    close(GLS("y ~ 1", data, fit.sigma).fit().bse, numbered.bse)
    held = (GLS("y ~ 1", data, AR(2, (0.3, 0.2), time=time)).fit().bse for time in "tk")
    close(*held)


def test_each_series_may_have_its_own_day_of_the_month():
    months = [pd.DateOffset(months=k) for k in range(20)]
    data = series([pd.Timestamp(2020, 1, day) + k for day in (3, 17, 31) for k in months])
    data["g"] = data.k // 20
    fits = [GLS("y ~ 1", data, AR1(time=time, groups="g")).fit() for time in "tk"]
    close(fits[0].llf, fits[1].llf)


def test_a_weekend_is_a_gap_in_steps_of_a_day():
    data = series(dates("B"))
    fit = GLS("y ~ 1", data, AR1(time="t", step="1 day")).fit()
    close(fit.llf, GLS("y ~ 1", data, AR1(time=data.t.dt.day_of_year)).fit().llf)


def test_irregular_visits_stay_in_days():
    days = np.cumsum(np.random.default_rng(1).integers(20, 41, N))
    data = series(pd.Timestamp("2020-01-01") + pd.to_timedelta(days, "D"))
    fit = GLS("y ~ 1", data, AR1(0.95, time="t")).fit()
    close(fit.llf, GLS("y ~ 1", data, AR1(0.95, time=days[data.k])).fit().llf)


def test_a_correlation_held_at_zero_by_the_step_advises_another():
    data = series(2000 + np.arange(N) / 12)
    with pytest.warns(linmod.InferenceWarning, match="give their spacing as step="):
        GLS("y ~ 1", data, AR1(time="t")).fit()
    fit = GLS("y ~ 1", data, AR1(time="t", step=1 / 12)).fit()
    close(fit.sigma.rho, GLS("y ~ 1", data, AR1(time="k")).fit().sigma.rho)

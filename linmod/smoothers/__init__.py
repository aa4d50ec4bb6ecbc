"""Smoothers of y against one x, on plain arrays. Nearest neighbours also take several.

Each is a linear smoother: its value at x is `w(x) @ y`, with weights that do not depend on y once
the smoothness is set.

>>> import linmod
>>> wages = linmod.datasets.load("wages")
>>> curve = linmod.smoothers.Spline(df=4).fit(wages.age, wages.wage)
>>> curve.predict([25, 45]).round(2)
array([ 7.54, 10.12])
>>> (curve.smoother_weights([25, 45]) @ wages.wage.to_numpy()).round(2)
array([ 7.54, 10.12])
"""

from linmod.smoothers.base import Smooth, Smoother
from linmod.smoothers.local import LocalLinear, NearestNeighbours
from linmod.smoothers.spline import Spline

__all__ = ["LocalLinear", "NearestNeighbours", "Smooth", "Smoother", "Spline"]

"""The checks behind `diagnose()`.

Each check is a function from a `Subject` to a `Finding`, whose figures are those of the user's own
fit. `examination` runs them, and asks whether one fault accounts for another. `remedies` then
refits the model in the few ways that the findings suggest.
"""

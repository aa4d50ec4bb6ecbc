"""Freedman and Lane's permutation test, from the projections of the shuffled residuals."""

import numpy as np

from linmod.base.results import Results, sampling_of
from linmod.core.fit import LeastSquaresFit
from linmod.errors import InferenceError, OptionError, did_you_mean, listing, show
from linmod.inference.anova import term_subspaces
from linmod.inference.result import HypothesisTest
from linmod.linalg.subspaces import Subspace
from linmod.memory import require_matrices
from linmod.options import whole_number
from linmod.resampling.absorbed import level_effects, whitened_dummies
from linmod.resampling.units import batches, require_rows, spelt_out

# A shuffle within the cells of a design gives F again, and rounding must not break that tie.
_TIE = 1e-12


def permutation_test(results: Results, term: str, draws: int, seed: int) -> HypothesisTest:
    draws, seed = whole_number("draws", draws, 1), whole_number("seed", seed, 0)
    require_rows(results)
    _require_exchangeable(results)
    fit = sampling_of(spelt_out(results)).least_squares
    assert fit is not None
    label, subspace = _term_named(fit, term)
    if fit.is_perfect:
        raise InferenceError("The fit is perfect, so it has no residuals to shuffle, and no F.")
    count = _count_extreme(fit, subspace, draws, seed)
    return HypothesisTest(
        "Freedman-Lane permutation test",
        f"{label} has no effect",
        np.float64(subspace.sum_of_squares / subspace.df / fit.scale),
        np.float64((1 + count) / (1 + draws)),
        "F",
        (subspace.df, fit.df_resid),
        None,
        (("Draws", f"{draws:,}, seed {seed}"),),
    )


def _require_exchangeable(results: Results) -> None:
    sampling = sampling_of(results)
    fit = sampling.least_squares
    assert fit is not None
    if not fit.covariance.trusts_model:
        remedy = "t_test() or f_test()" if "hac" in fit.covariance.name.lower() else "wild_test()"
        raise InferenceError(
            "Shuffling needs errors that are independent and alike, and "
            f"cov_type={fit.covariance.name!r} allows that they are not. Use {remedy}."
        )
    if fit.whitener.correlation is not None or sampling.estimates_whitener:
        raise InferenceError(
            "Shuffling needs independent errors whose variances are equal or known, and this fit "
            "has a correlation or an estimated structure. Use anova() or wild_test()."
        )
    if fit is not fit.unrestricted:
        raise InferenceError(
            "Constraints tie the terms together. Test the term in the fit without them, or use "
            "wild_test()."
        )


def _term_named(fit: LeastSquaresFit, given: str) -> tuple[str, Subspace]:
    labels = [term.label for term in fit.layout.terms]

    def parts(text: str) -> list[str]:
        return sorted("".join(text.split()).split(":"))

    places = [k for k, label in enumerate(labels) if label == given]
    places = places or [k for k, label in enumerate(labels) if parts(label) == parts(str(given))]
    if not places:
        raise OptionError(
            f"The model has no term {show(given)}.{did_you_mean(str(given), labels)} Its terms "
            f"are {listing(labels, 12) or 'none'}."
        )
    label, subspace = labels[places[0]], list(term_subspaces(fit, "hierarchical"))[places[0]].tested
    if not subspace.df:
        raise InferenceError(
            f"{label} is not estimable: the other terms already span it, so there is nothing to "
            "test. See .aliased."
        )
    return label, subspace


def _count_extreme(fit: LeastSquaresFit, subspace: Subspace, draws: int, seed: int) -> int:
    """F grows with the term's share of what the other terms leave, which is safer to compute."""
    require_matrices(2, fit.design.n_rows, fit.rank, "A permutation test", "Use anova().")
    basis = fit.whitener.whiten(fit.design.times(fit.basis))
    residuals = fit.whitener.whiten(fit.residuals) + basis @ (subspace.basis @ subspace.departures)
    residuals /= np.linalg.norm(residuals)
    observed = subspace.sum_of_squares / (subspace.sum_of_squares + fit.ssr)
    dummies = None if fit.absorbed is None else whitened_dummies(fit)
    rng, count = np.random.default_rng(seed), 0
    for batch in batches("Permutation test", draws, len(residuals)):
        shuffled = np.tile(residuals, (len(batch), 1))
        effects = rng.permuted(shuffled, axis=1, out=shuffled) @ basis
        own = np.square(effects @ subspace.basis).sum(axis=1)
        left = 1 - np.square(effects).sum(axis=1) + own
        if dummies is not None:
            sums = dummies @ shuffled.T
            left -= np.einsum("ij,ij->j", sums, level_effects(fit, sums, 1.0))
        count += int(np.count_nonzero(own >= observed * left - _TIE))
    return count

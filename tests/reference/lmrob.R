# robustbase::lmrob on real data.
source("tests/reference/common.R")
suppressMessages(library(robustbase))

mm_estimate <- function(name, formula, weights = NULL, tuning = NULL) {
  parts <- strsplit(name, "::")[[1]]
  data <- get(data(list = parts[2], package = parts[1]))
  # Levels in the order in which linmod takes text.
  data[] <- lapply(data, function(x) {
    if (is.factor(x)) factor(x, sort(levels(x), method = "radix")) else x
  })
  control <- lmrob.control(
    tuning.psi = tuning, nResample = 2000, refine.tol = 1e-9, rel.tol = 1e-10, k.max = 5000,
    max.it = 2000, scale.tol = 1e-12, maxit.scale = 2000
  )
  set.seed(1)
  fit <- do.call(lmrob, list(
    as.formula(formula), data, control = control,
    weights = if (!is.null(weights)) eval(str2lang(weights), data)
  ))
  stopifnot(fit$converged, fit$init.S$converged)
  # With some seeds, robustbase 0.95 keeps S residuals that are not those of its S coefficients.
  if (is.null(weights)) {
    fit$init$residuals <- fit$init.S$residuals <-
      fit$residuals + drop(fit$x %*% (coef(fit) - coef(fit$init.S)))
    fit$cov <- robustbase:::.vcov.avar1(fit)
  }
  list(
    data = name, formula = formula, weights = weights, tuning = tuning, params = unname(coef(fit)),
    scale = fit$scale, bse = unname(sqrt(diag(vcov(fit)))),
    first_weights = unname(head(fit$rweights, 15))
  )
}

store(list(
  mm_estimate("robustbase::starsCYG", "log.light ~ log.Te"),
  mm_estimate("robustbase::coleman", "Y ~ ."),
  mm_estimate("robustbase::salinity", "Y ~ ."),
  mm_estimate("robustbase::aircraft", "Y ~ ."),
  mm_estimate("robustbase::telef", "Calls ~ Year", tuning = 3.44),
  mm_estimate("robustbase::education", "Y ~ factor(Region) + X1 + X2 + X3"),
  mm_estimate("robustbase::NOxEmissions", "LNOx ~ LNOxEm + sqrtWS"),
  mm_estimate("datasets::warpbreaks", "breaks ~ wool * tension"),
  mm_estimate("datasets::airquality", "Ozone ~ Wind + Temp + factor(Month)"),
  mm_estimate("MASS::hills", "time ~ dist + climb", weights = "1 / dist^2"),
  mm_estimate("MASS::Boston", "medv ~ ."),
  mm_estimate("carData::Duncan", "prestige ~ type + income + education"),
  mm_estimate("carData::Davis", "weight ~ height * sex"),
  mm_estimate("carData::SLID", "wages ~ education + age + sex + language")
), "lmrob")

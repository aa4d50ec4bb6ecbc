# Influence (stats, car), assumption tests (lmtest, nortest, car) and collinearity (car).
source("tests/reference/common.R")

model <- function(data, formula, weights = NULL) list(data = data, formula = formula, weights = weights)

describe <- function(case) {
  fit <- fit_case(case)
  rows <- unique(round(seq(1, nobs(fit), length.out = 6)))
  pair <- function(test) unname(c(test$statistic, test$p.value))
  root <- sqrt(if (is.null(weights(fit))) 1 else weights(fit))
  e <- weighted.residuals(fit)
  x <- model.matrix(fit)
  # lmtest does not handle weights, so it is given the whitened model.
  whitened <- lm(I(root * model.response(model.frame(fit))) ~ 0 + I(root * x))
  powers <- cbind(fitted(fit)^2, fitted(fit)^3)
  reset <- anova(whitened, lm(I(root * model.response(model.frame(fit))) ~ 0 + I(root * cbind(x, powers))))
  on_columns <- function(z) nobs(fit) * summary(lm(e^2 ~ z))$r.squared
  products <- do.call(cbind, lapply(seq_len(ncol(x)), function(j) scale(x[, -1]) * x[, j]))
  score <- car::ncvTest(fit)
  vif <- as.matrix(suppressMessages(car::vif(fit)))
  c(case, list(
    rows = rows - 1,
    influence = bare(cbind(hatvalues(fit), rstandard(fit), rstudent(fit), cooks.distance(fit), dffits(fit), covratio(fit))[rows, ]),
    dfbeta = bare(dfbeta(fit)[rows, ]), dfbetas = bare(dfbetas(fit)[rows, ]),
    partial = bare(residuals(fit, "partial")[rows, ]),
    outlier = unname(min(1, nobs(fit) * car::outlierTest(fit)$p[1])),
    tests = list(
      shapiro_wilk = pair(shapiro.test(e)), anderson_darling = pair(nortest::ad.test(e)),
      lilliefors = pair(nortest::lillie.test(e)), pearson_chi2 = pair(nortest::pearson.test(e)),
      durbin_watson = pair(lmtest::dwtest(whitened, iterations = 100)), breusch_godfrey = pair(lmtest::bgtest(whitened)),
      reset = if (is.null(case$weights)) pair(lmtest::resettest(fit)) else c(reset$F[2], reset$`Pr(>F)`[2]),
      breusch_pagan = if (is.null(case$weights)) pair(lmtest::bptest(fit)) else on_columns(x),
      cook_weisberg = c(score$ChiSquare, score$p), white = on_columns(products)
    ),
    ljung_box = unname(Box.test(e, 3, "Ljung-Box")$statistic), acf = c(acf(e, 3, plot = FALSE)$acf)[-1],
    third_order = pair(lmtest::bgtest(whitened, 3)),
    two_sided = lmtest::dwtest(whitened, alternative = "two.sided", exact = FALSE)$p.value,
    vif = unname(vif[, 1])
  ))
}
store(lapply(list(
  model("stackloss", "stack_loss ~ air_flow + water_temp + acid_conc"),
  model("stackloss", "log(stack_loss) ~ air_flow + water_temp", "acid_conc"),
  model("longley", "employed ~ gnp + unemployed"),
  model("wages", "log(wage) ~ education + poly(experience, 2) + gender + occupation"),
  model("wages", "wage ~ education*union + age", "1/age"),
  model("penguins", "body_mass_g ~ flipper_length_mm + species + sex")
), describe), "diagnostics")

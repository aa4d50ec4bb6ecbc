# PCR and PLS by the pls package, with row i in fold i mod 5.
source("tests/reference/common.R")
library(pls)

sets <- list(
  longley = list(dataset("longley"), "employed ~ ."),
  wages = list(dataset("wages"), "log(wage) ~ education * experience + gender + sector"),
  penguins = list(dataset("penguins"), "body_mass_g ~ bill_length_mm + flipper_length_mm + species + sex"),
  mtcars = list(mtcars, "mpg ~ ."),
  swiss = list(swiss, "Fertility ~ ."),
  "MASS::Boston" = list(MASS::Boston, "medv ~ ."),
  "MASS::UScrime" = list(MASS::UScrime, "y ~ ."),
  # More columns than rows.
  USJudgeRatings = list(USJudgeRatings, "RTEN ~ .^2")
)
cases <- list()
for (name in names(sets)) for (method in c("PCR", "PLS")) for (scale in c(TRUE, FALSE)) {
  formula <- as.formula(sets[[name]][[2]])
  data <- na.omit(sets[[name]][[1]])
  k <- 4
  fit <- mvr(formula, k, data = data, scale = scale, validation = "CV",
             method = if (method == "PCR") "svdpc" else "oscorespls",
             segments = unname(split(seq_len(nrow(data)), seq_len(nrow(data)) %% 5)))
  cases[[length(cases) + 1]] <- list(
    data = name, formula = sets[[name]][[2]], method = method, standardize = scale,
    slopes = unname(drop(coef(fit)) / if (scale) fit$scale else 1),
    fitted = bare(fitted(fit)[1:3, 1, ]), cv = unname(drop(fit$validation$PRESS)) / nrow(data),
    scores = bare(unclass(scores(fit))[1:3, ]), loadings = bare(unclass(loadings(fit))[1:3, ]),
    predictors = unname(cumsum(explvar(fit))) / 100,
    response = unname(drop(R2(fit, estimate = "train", intercept = FALSE)$val))
  )
}
store(cases, "components")

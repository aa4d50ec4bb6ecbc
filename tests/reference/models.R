# Coefficients, tables and intervals of real models.
source("tests/reference/common.R")

model <- function(data, formula, weights = NULL) list(data = data, formula = formula, weights = weights)
cases <- list(
  model("wages", "log(wage) ~ education*experience + ethnicity"),
  model("wages", "log(wage) ~ education + experience + I(experience^2) + gender*married + union"),
  model("wages", "wage ~ gender*union*married + age", "education"),
  model("wages", "log(wage) ~ occupation*education + region", "1/age"),
  model("wages", "sqrt(wage) ~ poly(age, 3) + sector/education"),
  model("wages", "log(wage) ~ splines::ns(experience, df = 4)*gender + offset(0.08*education)"),
  model("wages", "log(wage) ~ education + experience + age + factor(education > 12):union + factor(education > 12)"),
  model("penguins", "body_mass_g ~ species*sex + flipper_length_mm"),
  model("penguins", "bill_length_mm ~ (bill_depth_mm + species + sex)^2", "1/body_mass_g"),
  model("penguins", "log(body_mass_g) ~ species/sex + factor(year)"),
  model("penguins", "flipper_length_mm ~ species*island + bill_length_mm"),
  model("longley", "employed ~ ."),
  model("stackloss", "stack_loss ~ air_flow*water_temp + acid_conc"),
  model("stackloss", "stack_loss ~ 0 + air_flow + water_temp", "1/air_flow^2")
)

describe <- function(case) {
  data <- dataset(case$data)
  fit <- fit_case(case, data)
  fitted <- summary(fit)
  is_full_rank <- !anyNA(coef(fit))
  rows <- which(complete.cases(data))[c(1, 7, 15)]
  weights <- if (is.null(case$weights)) 1 else eval(str2lang(case$weights), data[rows, ])
  interval <- function(kind) {
    bare(suppressWarnings(predict(fit, data[rows, ], interval = kind, level = 0.9, weights = weights)))
  }
  # car's type III tests are right only with contrasts that sum to zero.
  old <- options(contrasts = c("contr.sum", "contr.poly"))
  partial <- if (is_full_rank) car::Anova(fit_case(case, data), type = 3)
  options(old)
  table <- function(t) bare(t[rownames(t) != "(Intercept)", c("Df", "Sum Sq", "F value", "Pr(>F)")])
  has_offset <- !is.null(fit$offset)
  case$formula <- sub("splines::", "", case$formula)
  c(case, list(
    params = unname(coef(fit)), tests = bare(coef(fitted)[, 2:4]), limits = bare(confint(fit)),
    sigma = fitted$sigma, nobs = nobs(fit), llf = c(logLik(fit)), aic = AIC(fit), bic = BIC(fit),
    # Before version 4.3, R counts an offset as explained.
    quality = if (!has_offset) unname(c(fitted$r.squared, fitted$adj.r.squared, fitted$fstatistic[1])),
    sequential = table(anova(fit)), hierarchical = table(suppressMessages(car::Anova(fit))),
    partial = if (is_full_rank) table(partial),
    rows = rows - 1, confidence = interval("confidence"), prediction = interval("prediction")
  ))
}
store(lapply(cases, describe), "models")

generalized <- function(case) {
  data <- dataset(case$data)
  data$spread <- diag(autoregressive(nrow(data)))
  fit <- nlme::gls(as.formula(case$formula), data, nlme::corAR1(0.6, fixed = TRUE), nlme::varFixed(~spread))
  ml <- update(fit, model. = as.formula(case$formula), method = "ML")
  c(case, list(coefficients = bare(summary(fit)$tTable), f = anova(fit)[-1, "F-value"], llf = c(logLik(ml))))
}
store(lapply(list(
  model("longley", "employed ~ gnp + population"),
  model("wages", "log(wage) ~ education*gender + occupation")
), generalized), "generalized")

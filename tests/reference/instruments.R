# Two-stage least squares (AER), with its robust covariances (estimatr and sandwich).
source("tests/reference/common.R")
suppressMessages({library(AER); library(estimatr)})

women <- dataset("mroz")
model <- function(controls, endogenous, instruments, weights = NULL) {
  list(controls = controls, endogenous = endogenous, instruments = instruments, weights = weights)
}

answers <- function(case) {
  women$w <- if (is.null(case$weights)) 1 else women[[case$weights]]
  formula <- as.formula(with(case, sprintf("log(wage) ~ %s + %s | %s + %s", controls, endogenous, controls, instruments)))
  fit <- ivreg(formula, data = women, weights = w)
  classical <- summary(fit, diagnostics = TRUE)
  robust <- summary(fit, diagnostics = TRUE, vcov. = function(each) vcovHC(each, "HC1"))
  of <- function(type, ...) iv_robust(formula, women, weights = w, se_type = type, ...)
  cr2 <- iv_robust(formula, women, weights = w, clusters = age)
  c(case, list(
    coefficients = bare(coef(classical)), rsquared = c(classical$r.squared, classical$adj.r.squared),
    sigma = classical$sigma, overall = classical$waldtest[1:2],
    tests = bare(classical$diagnostics), robust_tests = bare(robust$diagnostics),
    errors = sapply(paste0("HC", 0:3), function(type) unname(of(type)$std.error), simplify = FALSE),
    cluster = unname(iv_robust(formula, women, weights = w, clusters = age, se_type = "stata")$std.error),
    cr2 = bare(cbind(cr2$std.error, cr2$df)),
    newey_west = unname(sqrt(diag(NeweyWest(fit, lag = 3, prewhite = FALSE)))),
    predictions = unname(predict(fit, women[1:3, ]))
  ))
}

parents <- "mother_education + father_education"
store(lapply(list(
  model("experience + I(experience^2)", "education", parents),
  model("city + experience", "education", "husband_education", "hours"),
  model("city", "education + log(hours)", paste(parents, "+ experience + husband_education"), "age"),
  model("city", "education + education:city", "city:father_education + husband_education")
), answers), "instruments")

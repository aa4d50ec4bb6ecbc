# Hypotheses (car), robust covariances (sandwich, clubSandwich) and marginal means (emmeans).
source("tests/reference/common.R")
suppressMessages(library(emmeans))

wages <- dataset("wages")
model <- function(formula, weights = NULL, data = "wages") list(data = data, formula = formula, weights = weights)

covariances <- function(case) {
  fit <- fit_case(case, wages)
  errors <- function(v) unname(sqrt(diag(v)))
  heteroskedastic <- sapply(paste0("HC", 0:4), function(type) errors(sandwich::vcovHC(fit, type)), simplify = FALSE)
  # CR2 is that of the whitened model.
  root <- sqrt(if (is.null(weights(fit))) 1 else weights(fit))
  whitened <- lm(I(root * model.response(model.frame(fit))) ~ 0 + I(root * model.matrix(fit)))
  cr2 <- lapply(list(occupation = wages$occupation, age = wages$age), function(groups) {
    v <- clubSandwich::vcovCR(whitened, groups, "CR2")
    each <- clubSandwich::coef_test(whitened, v)
    joint <- clubSandwich::Wald_test(whitened, clubSandwich::constrain_zero(2:3), v, test = "HTZ")
    list(each = bare(each[c("SE", "df_Satt", "p_Satt")]), joint = c(joint$Fstat, joint$df_denom, joint$p_val))
  })
  rows <- rbind(c(0, 1, -2, rep(0, length(coef(fit)) - 3)), c(0, 0, 1, 1, rep(0, length(coef(fit)) - 4)))
  test <- function(...) unlist(car::linearHypothesis(fit, rows, c(0.05, 0.1), test = "F", ...)[2, c("F", "Pr(>F)")], use.names = FALSE)
  hc3 <- sandwich::vcovHC(fit, "HC3")
  c(case, list(
    errors = heteroskedastic, cr2 = cr2,
    one_way = errors(sandwich::vcovCL(fit, wages$age, type = "HC1")),
    two_way = errors(sandwich::vcovCL(fit, wages[c("age", "education")], type = "HC1")),
    newey_west = errors(sandwich::NeweyWest(fit, lag = 4, prewhite = FALSE)),
    rows = rows, classical = test(), robust = test(vcov. = hc3),
    robust_anova = bare(head(suppressMessages(car::Anova(fit, vcov. = hc3))[c("F", "Pr(>F)")], -1))
  ))
}
store(lapply(list(
  model("log(wage) ~ education + experience + gender*union"),
  model("log(wage) ~ experience + I(experience^2) + sector*education", "1/age"),
  model("wage ~ age + education + union + occupation")
), covariances), "covariances")

means <- function(case, factor, by = NULL, at = NULL, weighting = "equal") {
  fit <- fit_case(case)
  data <- dataset(case$data)[rownames(model.frame(fit)), ]
  grid <- suppressMessages(emmeans(fit, factor, by = by, at = if (is.null(at)) list() else at, weights = weighting, data = data))
  columns <- function(table, names) bare(as.data.frame(table)[names])
  adjustments <- c("tukey", "scheffe", "bonferroni", "holm", "sidak", "none")
  pairs <- sapply(adjustments, simplify = FALSE, function(adjust) {
    columns(summary(pairs(grid), adjust = adjust, infer = TRUE), c("estimate", "SE", "p.value", "lower.CL", "upper.CL"))
  })
  c(case, list(factor = factor, by = by, at = at, weighting = weighting, pairs = pairs,
               means = columns(summary(grid), c("emmean", "SE", "df", "lower.CL", "upper.CL"))))
}
store(list(
  means(model("log(wage) ~ occupation + gender + education"), "occupation"),
  means(model("log(wage) ~ sector*gender + poly(age, 2) + union", "education"), "sector", "gender"),
  means(model("wage ~ ethnicity*education + region + log(age)"), "ethnicity", "education", list(education = c(10, 16), age = 30)),
  means(model("wage ~ gender*union + sector*married + offset(education/2)"), c("gender", "union")),
  means(model("wage ~ occupation + gender*married + age", "1/age"), "occupation", weighting = "proportional"),
  means(model("wage ~ experience*gender + sector"), "experience", at = list(experience = c(5, 15, 30), sector = c("other", "construction"))),
  means(model("body_mass_g ~ species*sex + factor(year) + bill_depth_mm", data = "penguins"), "year"),
  means(model("body_mass_g ~ species*island", data = "penguins"), "species", "island")
), "means")

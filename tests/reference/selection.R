# Stepwise steps (stats), best subsets (leaps), and penalized fits (glmnet, MASS).
source("tests/reference/common.R")

complete <- function(name) na.omit(dataset(name))

steps <- function(data, formula, direction, criterion = "aic", weights = NULL) {
  rows <- complete(data)
  largest <- fit_case(list(formula = formula, weights = weights), rows)
  start <- if (direction == "forward") update(largest, . ~ 1) else largest
  path <- step(start, formula(largest), direction = direction, trace = 0, k = if (criterion == "aic") 2 else log(nrow(rows)))$anova
  single <- function(table) bare(table[-1, c("Df", "Sum of Sq", "RSS", "F value", "Pr(>F)")])
  list(
    data = data, formula = formula, direction = direction, criterion = criterion, weights = weights,
    steps = I(as.character(path$Step[-1])), ssr = path$`Resid. Dev`,
    drop1 = single(drop1(largest, test = "F")), add1 = single(add1(update(largest, . ~ 1), formula(largest), test = "F"))
  )
}
wages <- "log(wage) ~ (education + experience + gender + union)^2 + occupation + sector + ethnicity + region + married"
store(list(
  steps("wages", wages, "both"), steps("wages", wages, "forward"), steps("wages", wages, "backward", "bic"),
  steps("wages", wages, "both", weights = "1/age"), steps("longley", "employed ~ .", "both"),
  steps("penguins", "body_mass_g ~ species*(sex + bill_length_mm + flipper_length_mm) + bill_depth_mm + year", "both", "bic")
), "stepwise")

subsets <- function(data, formula) {
  found <- summary(leaps::regsubsets(as.formula(formula), complete(data), nbest = 3, nvmax = 20))
  list(data = data, formula = formula, ssr = found$rss, cp = found$cp, adj_r2 = found$adjr2)
}
store(list(
  subsets("longley", "employed ~ ."),
  subsets("wages", "log(wage) ~ education + experience + gender + union + region + married + I(age^2) + I(education^2) + I(education*age) + log(age)")
), "subsets")

penalized <- function(data, formula, weights = NULL, standardize = TRUE) {
  rows <- complete(data)
  frame <- model.frame(as.formula(formula), rows)
  x <- model.matrix(as.formula(formula), rows)[, -1]
  w <- if (is.null(weights)) rep(1, nrow(x)) else eval(str2lang(weights), rows)
  # glmnet scales the response inside its ridge part, so it is given one of variance 1.
  y <- model.response(frame)
  spread <- sqrt(cov.wt(cbind(y), w / sum(w), method = "ML")$cov[1])
  alphas <- c(0.3, 0.1, 0.02, 0.004)
  settings <- list(x = x, y = y / spread, weights = w, lambda = alphas, standardize = standardize, thresh = 1e-22, maxit = 1e8)
  path <- function(ratio) bare(t(as.matrix(coef(do.call(glmnet::glmnet, c(settings, alpha = ratio))))))
  folds <- (seq_along(y) - 1) %% 5 + 1
  cv <- do.call(glmnet::cv.glmnet, c(settings, list(foldid = folds)))
  ridge <- if (is.null(weights) && standardize) bare(coef(MASS::lm.ridge(I(y / spread) ~ x, lambda = nrow(x) * alphas)))
  list(
    data = data, formula = formula, weights = weights, standardize = standardize, spread = spread, alphas = alphas,
    lasso = path(1), elastic = path(0.4), ridge = ridge, cv = cv$cvm, cv_error = cv$cvsd, one_se = cv$lambda.1se
  )
}
store(list(
  penalized("wages", "log(wage) ~ education + experience + gender + union + occupation + sector"),
  penalized("wages", "wage ~ education*union + age + region", "1/age"),
  penalized("penguins", "bill_length_mm ~ species + sex + bill_depth_mm + flipper_length_mm", standardize = FALSE)
), "penalized")

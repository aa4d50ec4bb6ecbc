# emmeans' slopes, comparisons, back-transformations and families of contrasts; car's delta method;
# and multcomp's single-step p-values. Each `call` is linmod's spelling of the same question.
source("tests/reference/common.R")
suppressMessages({ library(emmeans); library(car); library(multcomp); library(splines) })
wages <- dataset("wages")
set.seed(1)

cases <- list()
add <- function(formula, call, answer, weights = NULL, cov_type = "nonrobust", tolerance = 1e-9) {
  fit <- fit_case(list(formula = formula, weights = weights), wages)
  covariance <- if (cov_type == "nonrobust") vcov(fit) else hccm(fit, tolower(cov_type))
  cases[[length(cases) + 1]] <<- list(formula = formula, call = call, weights = weights,
    cov_type = cov_type, tolerance = tolerance, columns = lapply(answer(fit, covariance), I))
}
columns <- function(grid, ...) {
  table <- as.data.frame(summary(grid, infer = TRUE, ...))
  list(estimate = table[[match("SE", names(table)) - 1]], std_error = table$SE,
       lower = table$lower.CL, upper = table$upper.CL)
}
tested <- function(grid, ...) c(columns(grid, ...), list(p_value = summary(grid, infer = TRUE, ...)$p.value))
means <- function(fit, covariance, ...) emmeans(fit, ..., vcov. = covariance, data = wages)

# emtrends takes a one-sided difference, which limits the agreement.
curved <- "log(wage) ~ ns(experience, df = 4) * gender + log(education) * union"
trend <- function(fit, covariance, variable, at, specs) emtrends(
  fit, specs, var = variable, at = at, delta.var = 1e-8, vcov. = covariance, data = wages)
add(curved, "slopes('experience', at={'gender': ['female', 'male'], 'experience': 12})",
    function(f, v) tested(trend(f, v, "experience", list(experience = 12), "gender")),
    weights = "1 / age", tolerance = 1e-5)
add(curved, "slopes('education', at={'union': ['no', 'yes'], 'education': 9}).pairwise()",
    function(f, v) tested(pairs(trend(f, v, "education", list(education = 9), "union"))),
    cov_type = "HC3", tolerance = 1e-5)

# A grid that holds every row of data gives averages over the rows.
over_rows <- function(fit, covariance, ...) {
  settings <- expand.grid(..., stringsAsFactors = FALSE)
  rows <- t(sapply(seq_len(nrow(settings)), function(k) {
    data <- wages
    data[names(settings)] <- settings[k, , drop = FALSE]
    terms <- delete.response(terms(fit))
    colMeans(model.matrix(terms, model.frame(terms, data, xlev = fit$xlevels)))
  }))
  emmobj(coef(fit), covariance, list(k = seq_len(nrow(rows))), rows, df = df.residual(fit))
}
add(curved, "average_predictions(at={'experience': [5, 30]})",
    function(f, v) columns(over_rows(f, v, experience = c(5, 30))), weights = "1 / age")
add(curved, "comparisons('experience', [5, 15, 30])", function(f, v) tested(
  contrast(over_rows(f, v, experience = c(5, 15, 30)), "trt.vs.ctrl", adjust = "none")))
add(curved, "comparisons('gender')", function(f, v) tested(
  pairs(over_rows(f, v, gender = c("male", "female")))), cov_type = "HC1")

for (left in c("log(wage)", "log10(wage)", "sqrt(wage)", "log(wage + 1)")) {
  formula <- paste(left, "~ sector + gender + education")
  add(formula, "marginal_means('sector', back_transform=True)",
      function(f, v) columns(means(f, v, "sector", type = "response")))
  is_log <- left %in% c("log(wage)", "log10(wage)")
  add(formula, "marginal_means('sector', back_transform=True).pairwise()", function(f, v) {
    grid <- means(f, v, "sector", type = "response")
    tested(pairs(if (is_log) grid else regrid(grid)))
  }, tolerance = 1e-6)
}

crossed <- "log(wage) ~ occupation * gender + ethnicity + education"
families <- c(control = "trt.vs.ctrl", consecutive = "consec", polynomial = "poly")
for (name in names(families)) {
  add(crossed, sprintf("marginal_means('occupation', 'gender').contrast('%s')", name),
      function(f, v) tested(contrast(means(f, v, "occupation", "gender"), families[[name]],
                                     adjust = "none")))
}
add("log(wage) ~ sector * union + age", "marginal_means(['sector', 'union']).contrast('interaction')",
    function(f, v) tested(contrast(means(f, v, c("sector", "union")), interaction = "pairwise")))

single_step <- function(type) function(fit, covariance) {
  test <- glht(fit, mcp(occupation = type), vcov. = covariance)
  algorithm <- GenzBretz(maxpts = 2e6, abseps = 1e-5)
  list(p_value = as.vector(summary(test, test = adjusted(algorithm = algorithm))$test$pvalues))
}
plain <- "log(wage) ~ occupation + gender + education"
add(plain, "marginal_means('occupation').contrast('control', 'dunnett')", single_step("Dunnett"),
    weights = "1 / age", tolerance = 1e-4)
add(plain, "marginal_means('occupation').contrast('consecutive', 'single-step')",
    single_step("Sequen"), cov_type = "HC3", tolerance = 1e-4)
add(plain, "marginal_means('occupation').pairwise('single-step')", single_step("Tukey"),
    tolerance = 3e-4)

for (text in c("-experience / (2 * squared)", "exp(education) - 1", "sqrt(education) * log(experience)",
               "education^experience")) {
  add("log(wage) ~ education + experience + I(experience^2)",
      sprintf("delta_method('%s')", sub("squared", "I(experience^2)", text)), function(f, v) {
        found <- deltaMethod(f, text, v, parameterNames = c("constant", "education", "experience", "squared"))
        list(estimate = found$Estimate, std_error = found$SE)
      }, weights = "1 / age", cov_type = "HC2")
}
store(cases, "effects")

# Formulas as R users write them: coefficients, and predictions inside and outside the data.
source("tests/reference/common.R")
library(splines)

small <- data.frame(
  y = c(3.1, 4, 5.2, 7.9, 6.1, 9.4, 8.8, 12.5, 10.2, 11.9, 16.3, 13), x = 1:12,
  z = c(2, 1.5, 3.5, 2.5, 5, 3, 6.5, 4, 7.5, 6, 9, 7), a = factor(rep(c("p", "q", "r"), each = 4)),
  b = factor(strsplit("uuuvuvvvuuvv", "")[[1]]), w = c(1, 2, 1, 4, 1, 3, 1, 5, 2, 1, 6, 1)
)
new <- data.frame(x = c(2.5, 11, 13), z = c(8, 2.2, 4), a = factor(c("r", "p", "q")), b = factor(c("u", "v", "v")), w = c(2, 1, 5))

formulas <- c(
  "y ~ x + I(x^2)", "y ~ I(x^2+1)", "y ~ I(-x^2)", "y ~ I(2^-x)", "y ~ I(x^(1/3)) + I(z^0.5^2)",
  "y/x ~ z", "1/y ~ z", "y - x ~ z", "y + x ~ z", "y^2 ~ x", "-y ~ x", "(y - 1)*2 ~ x", "y > 8 ~ x",
  "y ~ .", "y ~ . - a - w", "log(y/x) ~ .", "y ~ (. - a - b)^2",
  "y ~ x + offset(z)", "y ~ x + offset(log(z)) + offset(w/2)", "y ~ offset(z)",
  "y ~ x %in% a", "y ~ a + x %in% a", "y ~ a + b %in% a", "y ~ z*x %in% b + b + x:b - z:x:b", "y ~ a/x", "y ~ b/(x + z)",
  "y ~ (x - 1)", "y ~ (0 + x)", "y ~ z + (x - 1)", "y ~ -1 + x", "y ~ x + 0", "y ~ x + -1", "y ~ 0 + x + 1",
  "y ~ x - 0", "y ~ x - 1 + 1", "y ~ x - (z - 1) - 1 + z", "y ~ a - 1", "y ~ 0 + a:b", "y ~ 1",
  "y ~ (x + z + b)^2 - x:z", "y ~ x*z*w - x:z:w",
  "y ~ sqrt(x) + log1p(z)", "y ~ log(x, 2)", "y ~ log(x, base = 3)", "y ~ log (x)", "y ~ abs(x - 6) + exp(z/5)",
  "y ~ sin(2*pi*x/12) + cos(2*pi*x/12)", "y ~ floor(z) + ceiling(x/5)", "y ~ round(z)",
  "y ~ pmin(x, 5) + pmax(x - 7, 0)", "y ~ pmin(pmax(x - 2, 0), 5, z)", "y ~ I(x %% 3) + I(x %/% 5)",
  "y ~ ifelse(x > 6, z, 0)", "y ~ ifelse(a == 'p', 'low', 'rest')", "y ~ ifelse(x < 4, 1, ifelse(x < 8, 2, z))",
  "y ~ I(x > 2 & x < 4)", "y ~ I(x < 3 | z > 6)", "y ~ I(!(x > 4))", "y ~ I(!x > 4 & z != 2)", "y ~ I((x > 3) + (z > 3))",
  "y ~ I((x > 6)*(x - 6))", "y ~ I(a %in% c('p', 'r'))", "y ~ I(x %in% 2:5)", "y ~ I((x > 4) == TRUE)",
  "y ~ as.numeric(x > 4)", "y ~ as.numeric(factor(a))",
  "y ~ as.numeric(as.character(z))", "y ~ as.character(w)", "y ~ I(x*w %in% c(1, 2))", "y ~ I(2*x %% 3)",
  "y ~ I((2*x) %% 3)", "y ~ I(z/x %/% 1 %% 14)", "y ~ I(-x %% 3)", "y ~ I(x*a %in% c('p', 'q'))", "y ~ x*(x > 5)",
  "y ~ x + (a == 'p')", "y ~ relevel(factor(w - 1), ref = 2)", "y ~ poly(x, z, degree = 2)", "y ~ poly(x, deg = 2)",
  "y ~ polym(x, z, degree = 2, raw = TRUE)", "y ~ splines::ns(x, 3)", "y ~ cut(x, 0:3*5)",
  "y ~ ns(x, knots = quantile(x, 1:2/3))", "y ~ C(a, base = 2)", "y ~ C(a, contr.treatment, base = 3)",
  "y ~ C(a, sum)", "y ~ C(a, helmert)", "y ~ C(a, contr.SAS(3))",
  "y ~ factor(w)", "y ~ as.factor(w)", "y ~ factor(a, levels = c('r', 'p', 'q'))",
  "y ~ factor(b, labels = c('one', 'two'))", "y ~ relevel(a, ref = 'q')", "y ~ relevel(factor(w), '2')",
  "y ~ relevel(a, 3)", "y ~ ordered(a)", "y ~ ordered(a, levels = c('q', 'r', 'p'))", "y ~ interaction(a, b)",
  "y ~ cut(z, 3)", "y ~ cut(x, c(0, 4, 8, Inf))", "y ~ cut(x, breaks = c(1, 6, 13), include.lowest = TRUE)",
  "y ~ cut(x, seq(1, 16, 5), right = FALSE)", "y ~ cut(x, c(0, 5, 20), labels = c('young', 'old'))",
  "y ~ C(a, contr.sum)", "y ~ C(a, contr.helmert)", "y ~ C(a, contr.poly)", "y ~ C(a, contr.SAS)",
  "y ~ C(a, contr.treatment(3, base = 2))", "y ~ C(a, contr.sum(3))*x", "y ~ C(a, cbind(c(1, -1, 0), c(1, 1, -2)))",
  "y ~ scale(x)", "y ~ scale(x, scale = FALSE)", "y ~ scale(x, center = FALSE)", "y ~ scale(log(z), 1, 2)",
  "y ~ poly(x, 3)", "y ~ poly(x, 2, raw = TRUE)", "y ~ poly(x, degree = 2, raw = T):b", "y ~ cbind(x, z)",
  "y ~ bs(x, df = 4)", "y ~ bs(x, knots = c(4, 8), degree = 2)", "y ~ bs(x, df = 3, degree = 1)",
  "y ~ bs(x, df = 5, Boundary.knots = c(0, 14))", "y ~ 0 + bs(x, df = 5, intercept = TRUE)",
  "y ~ ns(x, 3)", "y ~ ns(x, df = 1)", "y ~ ns(z, knots = c(3, 6))", "y ~ ns(x, df = 2):b",
  "y ~ ns(x, knots = 6, Boundary.knots = c(3, 10))", "y ~ 0 + ns(x, df = 4, intercept = TRUE)"
)

describe <- function(formula) {
  fit <- suppressWarnings(lm(as.formula(formula), small))
  # R cuts new rows at their own range, and so cannot predict from cut(z, 3).
  predicted <- tryCatch(unname(suppressWarnings(predict(fit, new))), error = function(e) NULL)
  list(formula = formula, params = I(unname(coef(fit))), fitted = unname(fitted(fit)), predicted = predicted)
}
store(lapply(formulas, describe), "formulas")

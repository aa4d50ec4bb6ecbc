# Levene's test about the median (car).
source("tests/reference/common.R")

case <- function(data, formula, groups = NULL) {
  rows <- dataset(data)
  test <- if (is.null(groups)) {
    car::leveneTest(as.formula(formula), rows)
  } else {
    fit <- lm(as.formula(formula), rows, na.action = na.exclude)
    car::leveneTest(residuals(fit), rows[[groups]])
  }
  list(data = data, formula = formula, groups = groups, F = test$`F value`[1], df = test$Df, p = test$`Pr(>F)`[1])
}
store(list(
  case("wages", "wage ~ occupation"),
  case("penguins", "body_mass_g ~ species*sex"),
  case("penguins", "body_mass_g ~ flipper_length_mm + sex", "island")
), "levene")

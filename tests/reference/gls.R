source("tests/reference/common.R")
library(nlme)

sort_by_levels <- function(data) data[order(data$species, data$sex), ]

frames <- function(name) {
  if (name %in% c("wages", "longley")) return(dataset(name))
  # nlme takes levels in the order that they appear in, and linmod in sorted order.
  if (name == "penguins") return(sort_by_levels(dataset(name)))
  data <- read.csv(sprintf("tests/reference/data/%s.csv", name), stringsAsFactors = TRUE)
  if (name == "ovary") data$day <- ave(data$time, data$mare, FUN = seq_along)
  data
}

control <- glsControl(
  maxIter = 500, msMaxIter = 500, tolerance = 1e-7, msTol = 1e-14, minAbsParApVar = 1
)

# `sigma` is linmod's spelling, and `keep` a condition on the row number i that both languages read.
run <- function(data, formula, sigma, correlation = NULL, weights = NULL, keep = "i > 0", known = NULL) {
  rows <- frames(data)
  rows <- rows[eval(str2lang(gsub("%", "%%", keep)), list(i = seq_len(nrow(rows)))), ]
  lapply(if (keep == "i > 0" && is.null(weights) || data == "penguins") c("REML", "ML") else "REML", function(method) {
    fit <- do.call(gls, list(
      as.formula(formula), rows, correlation, weights,
      method = method, control = control, na.action = na.omit
    ))
    limits <- do.call(rbind, unclass(intervals(fit, which = "var-cov")))
    list(
      data = data, formula = formula, sigma = sigma, keep = keep, weights = known,
      reml = method == "REML", params = unname(coef(fit)), bse = unname(sqrt(diag(vcov(fit)))),
      llf = c(logLik(fit)), aic = AIC(fit), bic = BIC(fit), n_params = attr(logLik(fit), "df"),
      intervals = bare(limits), F = I(anova(fit)[-1, "F-value"]),
      normalized = unname(head(resid(fit, type = "normalized"), 6))
    )
  })
}

cycle <- "follicles ~ sin(6.283185307 * time) + cos(6.283185307 * time)"
holes <- "(i % 7 != 3) & (i % 11 != 5) & (i % 13 != 0)"
store(c(
  run("longley", "employed ~ gnp + population", "AR1()", corAR1()),
  run("huron", "level ~ year", "AR1(time='year')", corAR1(form = ~year)),
  run("huron", "level ~ year", "AR(2)", corARMA(p = 2)),
  run("huron", "level ~ year", "AR1(time='year')", corAR1(form = ~year), keep = holes),
  run("huron", "level ~ year", "AR(3, time='year')", corARMA(form = ~year, p = 3), keep = holes),
  run("ovary", cycle, "AR1(groups='mare')", corAR1(form = ~ 1 | mare)),
  run("ovary", cycle, "AR1(time='time', groups='mare')", corCAR1(1e-3, ~ time | mare)),
  run("ovary", cycle, "AR(2, time='day', groups='mare')", corARMA(form = ~ day | mare, p = 2), keep = holes),
  run("ovary", cycle, "Exchangeable(groups='mare')", corCompSymm(form = ~ 1 | mare)),
  run("ovary", cycle, "AR1(groups='mare') * VarPower()", corAR1(form = ~ 1 | mare), varPower()),
  run(
    "ovary", cycle, "AR1(0.5, groups='mare') * VarPower(covariate='day')",
    corAR1(0.5, ~ 1 | mare, fixed = TRUE), varPower(form = ~day)
  ),
  run("ovary", cycle, "AR1(groups='mare')", corAR1(form = ~ 1 | mare), varFixed(~day), known = "1 / day"),
  run("wages", "wage ~ occupation + gender + age", "VarPower()", NULL, varPower()),
  run("wages", "wage ~ occupation + gender + age", "VarPower(1)", NULL, varPower(fixed = 1)),
  run("wages", "wage ~ education + gender", "VarPower(covariate='age')", NULL, varPower(form = ~age)),
  run(
    "penguins", "bill_length_mm ~ flipper_length_mm + sex",
    "Exchangeable(groups='species') * VarByGroup(groups='species')",
    corCompSymm(form = ~ 1 | species), varIdent(form = ~ 1 | species)
  ),
  run(
    "penguins", "body_mass_g ~ species * sex",
    "VarByGroup(groups='sex') * VarPower(covariate='bill_length_mm / 44')",
    NULL, varComb(varIdent(form = ~ 1 | sex), varPower(form = ~ I(bill_length_mm / 44)))
  )
), "gls")

# Marginal means and their differences, with Satterthwaite's df.
birds <- na.omit(frames("penguins"))
birds <- birds[seq_len(nrow(birds)) %% 9 == 0, ]
means <- function(formula, sigma, correlation = NULL, weights = NULL) {
  fit <- do.call(gls, list(as.formula(formula), birds, correlation, weights, control = control))
  grid <- emmeans::emmeans(fit, "species", mode = "satterthwaite", data = birds)
  both <- rbind(
    setNames(as.data.frame(grid)[c("emmean", "SE", "df")], c("estimate", "SE", "df")),
    as.data.frame(pairs(grid))[c("estimate", "SE", "df")]
  )
  list(formula = formula, sigma = sigma, rows = as.integer(rownames(birds)) - 1, means = bare(both))
}
store(list(
  means("body_mass_g ~ species + sex", "VarByGroup(groups='species')", NULL, varIdent(form = ~ 1 | species)),
  means(
    "bill_length_mm ~ species + bill_depth_mm", "VarByGroup(groups='species*sex')",
    NULL, varIdent(form = ~ 1 | species * sex)
  ),
  means(
    "body_mass_g ~ species + sex", "VarPower(covariate='bill_length_mm / 44')",
    NULL, varPower(form = ~ I(bill_length_mm / 44))
  ),
  means("body_mass_g ~ species + sex", "AR1(groups='species')", corAR1(form = ~ 1 | species))
), "gls_means")

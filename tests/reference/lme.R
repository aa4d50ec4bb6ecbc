# nlme's answers for mixed models with structured errors, and pbkrtest's for Kenward and Roger's
# method. The data and the models of the first part are those of Pinheiro and Bates, or near them.
source("tests/reference/common.R")
suppressMessages({ library(nlme); library(lmerTest); library(pbkrtest); library(emmeans) })

read_data <- function(name) {
  path <- file.path("tests/reference/data", paste0(name, ".csv"))
  if (file.exists(path)) read.csv(path, stringsAsFactors = TRUE) else dataset(name)
}
some <- function(values) unname(values[unique(round(seq(1, length(values), length.out = 8)))])

control <- lmeControl(maxIter = 500, msMaxIter = 500, msMaxEval = 2000, tolerance = 1e-9, niterEM = 100)

# `formula` and `sigma` are linmod's spelling of the same model.
model <- function(data, formula, sigma, fixed, random, ..., reml = TRUE) {
  fit <- do.call(lme, list(fixed, read_data(data), random, ..., method = if (reml) "REML" else "ML",
                           control = control))
  parts <- fit$modelStruct
  own <- lapply(list(parts$corStruct, parts$varStruct), function(p) if (length(p)) coef(p, FALSE))
  list(data = data, formula = formula, sigma = sigma, reml = reml, llf = as.numeric(logLik(fit)),
       aic = AIC(fit), estimates = I(unname(fixef(fit))), errors = I(unname(sqrt(diag(fit$varFix)))),
       parameters = unname(c(unlist(own), fit$sigma)), fitted = some(fitted(fit)),
       limits = tryCatch(as.vector(intervals(fit)$sigma)[c(1, 3)], error = function(e) NULL))
}

waves <- follicles ~ sin(2 * pi * time) + cos(2 * pi * time)
by_mare <- list(mare = pdDiag(~ sin(2 * pi * time)))
ovary <- "follicles ~ sin(2*pi*time) + cos(2*pi*time) + (sin(2*pi*time) || mare)"
quartic <- rate ~ (pressure + I(pressure^2) + I(pressure^3) + I(pressure^4)) * factor(qb)
dialyzer <- paste(deparse1(quartic), "+ (pressure + I(pressure^2) | subject)")
rats <- "weight ~ time*factor(diet) + (time | rat)"

store(list(
  model("ovary", ovary, "AR1()", waves, by_mare, correlation = corAR1()),
  model("ovary", ovary, "AR(2)", waves, by_mare, correlation = corARMA(p = 2), reml = FALSE),
  model("ovary", ovary, "AR1(time='time')", waves, by_mare, correlation = corCAR1(form = ~time)),
  model("orthodont", "distance ~ sex*I(age - 11) + (I(age - 11) | subject)", "VarByGroup(groups='sex')",
        distance ~ sex * I(age - 11), ~ I(age - 11) | subject, weights = varIdent(form = ~ 1 | sex)),
  model("orthodont", "distance ~ sex*age + (1 | subject)", "AR1(time='age', step=2) * VarByGroup(groups='age')",
        distance ~ sex * age, ~ 1 | subject, correlation = corAR1(), weights = varIdent(form = ~ 1 | age)),
  model("bodyweight", rats, "VarPower()", weight ~ time * factor(diet), ~ time | rat, weights = varPower()),
  model("bodyweight", rats, "AR1(time='time') * VarPower()", weight ~ time * factor(diet), ~ time | rat,
        correlation = corCAR1(form = ~time), weights = varPower()),
  model("dialyzer", dialyzer, "VarPower(covariate='pressure')", quartic, ~ pressure + I(pressure^2) | subject,
        weights = varPower(form = ~pressure)),
  model("oats", "yield ~ nitro + (1 | block)", "Exchangeable(groups='block:variety')", yield ~ nitro,
        ~ 1 | block, correlation = corCompSymm(form = ~ 1 | block / variety)),
  model("machines", "score ~ machine + (1 | worker/machine)", "VarByGroup(groups='machine')", score ~ machine,
        ~ 1 | worker / machine, weights = varIdent(form = ~ 1 | machine), reml = FALSE),
  model("pixel", "pixel ~ day + I(day^2) + (day | dog) + (1 | dog:side)", "AR1()", pixel ~ day + I(day^2),
        list(dog = ~day, side = ~1), correlation = corAR1())
), "lme")

tight <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-12, maxfun = 1e5),
                     check.conv.singular = "ignore")

# Leaving out every `gap`-th row unbalances a design.
adjusted <- function(data, formula, gap, means = NULL) {
  rows <- read_data(data)
  rows <- rows[seq_len(nrow(rows)) %% gap != 0, ]
  fit <- do.call(lmer, list(as.formula(formula), rows, control = tight))
  joint <- KRmodcomp(fit, diag(length(fixef(fit)))[-1, , drop = FALSE])$test["Ftest", ]
  case <- list(
    data = data, formula = formula, gap = gap, covariance = bare(vcovAdj(fit)),
    df = unname(coef(summary(fit, ddf = "Kenward-Roger"))[, "df"]),
    joint = c(joint$stat, joint$ddf, joint$p.value), anova = bare(anova(fit, ddf = "Kenward-Roger")[3:6])
  )
  if (!is.null(means)) {
    grid <- suppressMessages(emmeans(fit, means, lmer.df = "kenward-roger"))
    case$means <- list(factor = means, table = bare(summary(grid)[2:6]))
  }
  case
}

store(list(
  adjusted("sleepstudy", "Reaction ~ Days + (Days | Subject)", 7),
  adjusted("sleepstudy", "Reaction ~ poly(Days, 2) + (Days || Subject)", 3),
  adjusted("pastes", "strength ~ cask + (1 | batch/cask)", 7),
  adjusted("oats", "yield ~ variety*factor(nitro) + (1 | block/variety)", 5, "variety"),
  adjusted("machines", "score ~ machine + (0 + machine | worker)", 4),
  adjusted("pixel", "pixel ~ day + I(day^2) + side + (day | dog) + (1 | dog:side)", 11),
  adjusted("grunfeld", "log(invest) ~ log(value) + log(capital) + (log(capital) | firm) + (1 | year)", 9),
  adjusted("penguins", "body_mass_g ~ sex*species + (1 | island) + (1 | year)", 5, "species")
), "kenward_roger")

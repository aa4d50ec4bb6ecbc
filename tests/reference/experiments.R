# Repeated measures by afex (types II and III) and strata by R's aov (type I), with emmeans' means.
source("tests/reference/common.R")
suppressMessages({library(afex); library(emmeans)})

# The tests read factors as text, so the levels must be in the order of text.
prepared <- function(name, formula, subset = NULL, numbers = NULL) {
  data <- as.data.frame(eval(str2lang(name)))
  if (!is.null(subset)) data <- data[eval(str2lang(subset), data), ]
  for (column in setdiff(all.vars(formula[[3]]), numbers)) {
    values <- if (is.factor(data[[column]])) as.character(data[[column]]) else data[[column]]
    data[[column]] <- factor(values, sort(unique(values), method = "radix"))
  }
  data
}
# Every predictor is a factor already, and afex cannot set the contrasts of factor(x).
plain <- function(formula) as.formula(gsub("factor\\((\\w+)\\)", "\\1", formula))
means_of <- function(fit, factor, by) {
  means <- suppressMessages(emmeans(fit, factor, by))
  list(factor = factor, by = by, table = bare(as.data.frame(means)[c("emmean", "SE", "df")]),
       pairs = bare(as.data.frame(pairs(means))[c("estimate", "SE", "df")]))
}

repeated <- function(data, formula, factor, by = NULL, subset = NULL, numbers = NULL) {
  case <- list(data = data, formula = formula, subset = subset)
  formula <- plain(formula)
  rows <- prepared(data, formula, subset, numbers)
  for (type in 2:3) {
    fit <- suppressMessages(suppressWarnings(
      aov_car(formula, rows, type = type, factorize = FALSE, fun_aggregate = mean)))
    table <- anova(fit, correction = "none")
    whole <- suppressWarnings(summary(fit))
    case$tables[[as.character(type)]] <- list(
      terms = I(rownames(table)), values = bare(table[c("num Df", "den Df", "F", "Pr(>F)", "ges")]),
      squares = I(unname(whole$univariate.tests[rownames(table), "Sum Sq"])),
      corrected = I(as.character(rownames(whole$sphericity.tests))), corrections = bare(whole$pval.adjustments),
      mauchly = if (length(whole$sphericity.tests)) bare(unclass(whole$sphericity.tests)))
  }
  case$means <- means_of(fit, factor, by)
  case
}

strata <- function(data, formula, factor = NULL, by = NULL, subset = NULL, numbers = NULL) {
  case <- list(data = data, formula = formula, subset = subset)
  formula <- plain(formula)
  rows <- prepared(data, formula, subset, numbers)
  options(contrasts = c("contr.sum", "contr.poly"))
  fit <- suppressWarnings(do.call(aov, list(formula, rows)))
  tables <- lapply(unname(summary(fit)), function(stratum) {
    table <- stratum[[1]]
    terms <- trimws(rownames(table))
    data.frame(term = terms, table[c("Df", "Sum Sq", "F value", "Pr(>F)")])[terms != "Residuals", ]
  })
  table <- do.call(rbind, tables)
  case$terms <- I(table$term)
  case$values <- bare(table[-1])
  if (!is.null(factor)) case$means <- means_of(fit, factor, by)
  case
}

obk <- "carData::OBrienKaiserLong"
store(list(
  repeated(obk, "score ~ treatment * gender + Error(id/(phase * hour))", "phase", "treatment"),
  repeated(obk, "score ~ treatment + gender + Error(id/hour)", "treatment"),
  repeated(obk, "score ~ 1 + Error(id/(phase * hour))", "hour", "phase"),
  repeated("Loblolly", "log(height) ~ 1 + Error(Seed/age)", "age"),
  repeated("nlme::Orthodont", "distance ~ Sex * age + Error(Subject/age)", "age"),
  repeated("nlme::Machines", "score ~ Machine + Error(Worker/Machine)", "Machine"),
  repeated("nlme::ergoStool", "effort ~ Type + Error(Subject/Type)", "Type"),
  repeated("nlme::BodyWeight", "weight ~ factor(Diet) + Error(Rat/Time)", "Diet"),
  repeated("lme4::sleepstudy", "Reaction ~ Days + Error(Subject/Days)", "Days", subset = "Days < 5"),
  repeated("ChickWeight", "weight ~ factor(Diet) + Error(Chick/Time)", "Diet", subset = "Time > 13"),
  repeated("sleep", "extra ~ group + Error(ID/group)", "group"),
  repeated("MASS::oats", "Y ~ 1 + Error(B/(V * N))", "V"),
  repeated("Orange", "circumference ~ 1 + Error(Tree/age)", "age")
), "repeated")
store(list(
  strata("MASS::oats", "Y ~ N * V + Error(B/V)", "V", "N"),
  strata("MASS::oats", "Y ~ N + V + Error(B/V)", "N"),
  strata("MASS::oats", "Y ~ N * V + Error(B/(V + N))", "V", "N"),
  strata("MASS::oats", "Y ~ N * V + Error(B/V/N)", "N", "V"),
  strata("MASS::oats", "Y ~ N * V + Error(B/V)", subset = "Y < 160"),
  strata("npk", "yield ~ factor(N) * factor(P) * factor(K) + Error(block)", "N", "P"),
  strata("nlme::Assay", "logDens ~ sample * factor(dilut) + Error(Block/(sample + dilut))", "sample"),
  strata("lme4::cake", "angle ~ recipe * factor(temp) + Error(recipe:replicate)", "recipe"),
  strata("OrchardSprays", "decrease ~ treatment + Error(rowpos + colpos)"),
  strata("nlme::Orthodont", "distance ~ Sex * age + Error(Subject)", numbers = "age"),
  strata("nlme::Orthodont", "distance ~ Sex + age + Error(Subject/age)"),
  strata("ChickWeight", "weight ~ factor(Diet) * Time + Error(Chick)", numbers = "Time"),
  strata(obk, "score ~ treatment * gender * phase * hour + Error(id/(phase * hour))"),
  strata("nlme::BodyWeight", "weight ~ factor(Diet) * Time + Error(Rat/Time)")
), "strata")

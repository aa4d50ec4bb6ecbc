# Newey-West within groups and Driscoll-Kraay (plm), on a balanced panel and on one with gaps.
source("tests/reference/common.R")
suppressMessages(library(plm))

grunfeld <- dataset("grunfeld")
errors <- function(v) unname(sqrt(diag(v)))

panel <- function(subset) {
  rows <- grunfeld[eval(str2lang(subset), grunfeld), ]
  fit <- plm(invest ~ value + capital, rows, index = c("firm", "year"), model = "pooling")
  list(subset = subset, within = errors(vcovNW(fit, maxlag = 3)), between = errors(vcovSCC(fit, maxlag = 3)))
}

store(lapply(c("year > 0", "year > 1940 | value > 500"), panel), "panels")

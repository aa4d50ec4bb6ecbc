# MANOVA by R's anova (type I) and by car (types II and III, and the general hypothesis).
source("tests/reference/common.R")
library(car)
options(contrasts = c("contr.sum", "contr.poly"))

sets <- list(
  list("carData::Pottery", "cbind(Al, Fe, Mg, Ca, Na) ~ Site"),
  list("iris", "cbind(Sepal.Length, Sepal.Width, Petal.Length, Petal.Width) ~ Species"),
  list("mtcars", "cbind(mpg, log(hp), qsec) ~ factor(cyl) * factor(am) + wt"),
  list("mtcars", "cbind(mpg, disp) ~ factor(gear) * wt"),
  list("carData::Soils", "cbind(pH, N, Dens, P, Ca, Mg, K, Na, Conduc) ~ factor(Block) + Contour * Depth"),
  list("carData::Baumann", "cbind(post.test.1, post.test.2, post.test.3) ~ group * pretest.1 + pretest.2"),
  list("carData::OBrienKaiser", "cbind(pre.1, post.1, fup.1) ~ treatment * gender"),
  list("carData::Prestige", "cbind(prestige, log(income)) ~ type * education + poly(women, 2)"),
  list("carData::Salaries", "cbind(salary, yrs.service) ~ rank * discipline * sex"),
  list("MASS::crabs", "cbind(FL, RW, CL, CW, BD) ~ sp * sex"),
  list("MASS::cabbages", "cbind(HeadWt, VitC) ~ Cult * Date"),
  list("airquality", "cbind(Ozone, Solar.R) ~ factor(Month) + Wind * Temp")
)
statistics <- list(pillai = stats:::Pillai, wilks = stats:::Wilks, hotelling = stats:::HL, roy = stats:::Roy)
row_of <- function(H, E, df, df_error, test) {
  found <- statistics[[test]](Re(eigen(qr.coef(qr(E), H), symmetric = FALSE)$values), df, df_error)
  c(df, found, pf(found[2], found[3], found[4], lower.tail = FALSE))
}
cases <- lapply(sets, function(set) {
  case <- list(data = set[[1]], formula = set[[2]])
  data <- eval(str2lang(case$data))
  # The tests read factors as text, so the levels must be in the order of text.
  for (name in names(Filter(is.factor, data))) {
    data[[name]] <- factor(data[[name]], sort(levels(data[[name]]), method = "radix"))
  }
  fit <- fit_case(case, data)
  terms <- attr(terms(fit), "term.labels")
  for (test in names(statistics)) {
    name <- c(pillai = "Pillai", wilks = "Wilks", hotelling = "Hotelling-Lawley", roy = "Roy")[[test]]
    tables <- list(bare(anova(fit, test = name)[terms, ]))
    for (type in 2:3) {
      found <- Anova(fit, type = type)
      tables[[type]] <- bare(t(sapply(terms, function(term) {
        row_of(found$SSP[[term]], found$SSPE, found$df[[term]], found$error.df, test)
      })))
    }
    case[[test]] <- tables
  }
  # The intercept and the last coefficient, for the differences of successive responses.
  L <- diag(nrow(coef(fit)))[c(1, nrow(coef(fit))), ]
  found <- linearHypothesis(fit, L, P = t(diff(diag(ncol(coef(fit))))))
  case$general <- unname(row_of(found$SSPH, found$SSPE, found$df, found$df.residual, "wilks"))
  case
})
store(cases, "multivariate")

# Shared by the scripts that store R's answers. Run each from the top of the repository:
#   Rscript tests/reference/models.R

dataset <- function(name) {
  read.csv(file.path("linmod/datasets", paste0(name, ".csv")), na.strings = "", stringsAsFactors = TRUE)
}

# One case to a line, with every digit.
store <- function(cases, name) {
  lines <- vapply(cases, function(case) {
    as.character(jsonlite::toJSON(case, digits = I(17), na = "null", null = "null", auto_unbox = TRUE))
  }, "")
  writeLines(c("[", paste(lines, collapse = ",\n"), "]"), sprintf("tests/reference/%s.json", name))
}

bare <- function(values) unname(as.matrix(values))

# The same covariance as tests/support.py makes.
autoregressive <- function(n) {
  deviations <- 1 + ((seq_len(n) - 1) %% 3) / 2
  toeplitz(0.6^(seq_len(n) - 1)) * outer(deviations, deviations)
}

fit_case <- function(case, data = dataset(case$data), ...) {
  weights <- if (!is.null(case$weights)) eval(str2lang(case$weights), data)
  do.call(lm, list(as.formula(case$formula), data = data, weights = weights, ...))
}

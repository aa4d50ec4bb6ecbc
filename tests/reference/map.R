# The numbers that the R column of docs/from-r.md gives.
source("tests/reference/common.R")

page <- readLines("docs/from-r.md", encoding = "UTF-8")
fences <- grep("^```", page)
eval(parse(text = page[(fences[1] + 1):(fences[2] - 1)]))

numbers <- function(x) {
  if (inherits(x, c("lm", "lmrob", "gls", "rq", "glmnet", "ridgelm"))) x <- as.matrix(coef(x))
  if (inherits(x, "emmGrid")) x <- summary(x)
  if (is.list(x)) unlist(lapply(unclass(x), numbers)) else if (is.numeric(x)) as.vector(x)
}

rows <- grep("^\\| `", head(page, grep("^## Calls with the same purpose", page)), value = TRUE)
calls <- gsub("\\|", "|", sub("^\\| `([^`]*)`.*", "\\1", rows), fixed = TRUE)
store(lapply(calls, function(text) {
  list(call = text, numbers = I(unname(numbers(eval(str2lang(text), globalenv())))))
}), "map")

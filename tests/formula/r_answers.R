# Writes r_table.csv and r_answers.json, from R's own model.matrix and lme4.
# Run `Rscript r_answers.R` in this folder. It needs the packages jsonlite and lme4.
#
# For each formula it keeps a few numbers that depend on all the columns. y is noise, so its residuals are
# equal only if two designs span the same space, and its coefficients only if the columns are the same too.
library(splines)
options(contrasts = c("contr.treatment", "contr.treatment"), warn = -1)
set.seed(1)
rows <- 90
table <- data.frame(
  y = round(rnorm(rows), 2), x = round(runif(rows, 0.01, 3), 2), z = round(rnorm(rows), 2),
  w = round(rexp(rows) + 0.1, 2), n = sample(0:11, rows, TRUE), k = sample(c(0, 2, 10), rows, TRUE),
  f = sample(c("a", "b", "c"), rows, TRUE), g = sample(c("a", "b"), rows, TRUE),
  h = sample(c("u", "v"), rows, TRUE), o = sample(c("low", "mid", "high"), rows, TRUE),
  b = runif(rows) > 0.5, day = as.Date("2024-01-01") + sample(0:99, rows, TRUE)
)
write.csv(table, "r_table.csv", row.names = FALSE, quote = FALSE)
table$o <- factor(table$o, c("none", "low", "mid", "high"), ordered = TRUE)
# Rows beyond the fitted range, for the functions whose knots or coefficients R keeps for predict().
later <- transform(table[1:2, ], x = c(-0.5, 3.5), z = c(4, -4))

mixed <- function(right) {
  parts <- lme4::lFormula(as.formula(paste("y ~", right)), table)
  sizes <- Map(function(group, columns) c(nlevels(parts$reTrms$flist[[group]]), length(columns)),
               names(parts$reTrms$cnms), parts$reTrms$cnms)
  list(rank = ncol(parts$X), groups = unname(sizes))
}
answer <- function(right) {
  if (grepl("[|] [nf]", right)) return(mixed(right))
  fit <- lm(as.formula(paste("y ~", right)), table)
  found <- list(rank = fit$rank, rss = sum(resid(fit)^2), rows = length(resid(fit)))
  if (!anyNA(coef(fit))) found$coefficients <- I(sort(unname(coef(fit))))
  if (grepl("^(0 \\+ )?(bs|ns|poly|scale)\\([xz][,)]", right)) found$later <- unname(predict(fit, later))
  if (grepl("^cut", right)) found$levels <- fit$xlevels[1][[1]]
  found
}
formulas <- grep("^#", readLines("r_formulas.txt"), value = TRUE, invert = TRUE)
lines <- sapply(formulas, function(right) {
  found <- Filter(length, answer(right))
  paste0(jsonlite::toJSON(right, auto_unbox = TRUE), ":", jsonlite::toJSON(found, auto_unbox = TRUE, digits = I(9)))
})
writeLines(c(sprintf('{"version":"%s","answers":{', getRversion()), paste(lines, collapse = ",\n"), "}}"), "r_answers.json")

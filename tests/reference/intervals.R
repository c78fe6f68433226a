# Regenerates intervals.json, so that the tests need no R:
#   Rscript tests/reference/intervals.R > tests/reference/intervals.json
suppressMessages({library(survival); library(jsonlite)})
# R stops its EM steps when they are below 5e-05, which can be 0.003 short of the maximum.
stricter <- eval(parse(text = sub("5e-05", "1e-12", deparse(survival:::survfitTurnbull))))
environment(stricter) <- asNamespace("survival")
assignInNamespace("survfitTurnbull", stricter, "survival")
set.seed(1)
n <- 120
arm <- rep(0:1, n / 2)
time <- 10 * rweibull(n, 1.5, exp(-0.3 * arm))
left <- floor(time) - rpois(n, 1)
right <- ceiling(time) + rpois(n, 1)
is_exact <- runif(n) < 0.15
left[is_exact] <- right[is_exact] <- round(time[is_exact], 1)
left[left <= 0] <- NA
right[right > 14] <- NA
data <- data.frame(left, right, arm, count = sample(1:3, n, replace = TRUE))
times <- 1:13
curve <- function(...) {
  fit <- survfit(Surv(left, right, type = "interval2") ~ arm, data, ...)
  summary(fit, times = times, extend = TRUE)$surv
}
values <- list(data = data, times = times, plain = curve(), weighted = curve(weights = data$count))
cat(toJSON(values, dataframe = "columns", digits = 10, na = "null"), "\n")

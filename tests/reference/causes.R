# Regenerates causes.json, so that the tests need no R:
#   Rscript tests/reference/causes.R > tests/reference/causes.json
suppressMessages({library(survival); library(cmprsk); library(jsonlite)})
mgus <- transform(mgus2, time = ifelse(pstat == 1, ptime, futime),
                  cause = ifelse(pstat == 1, 1, 2 * death))
mgus <- transform(mgus, state = factor(cause), entry = pmin(id %% 7 * 5, time - 1),
                  weight = 0.5 + id %% 4 / 3, family = id %/% 3)
times <- c(1, 30, 120, 240)

# Each is by group, then by cause, then by time.
curves <- function(fit) {
  at <- summary(fit, times = times)
  group <- if (is.null(at$strata)) rep(1, length(times)) else at$strata
  flat <- function(values) unlist(lapply(split(as.data.frame(values[, -1]), group), unlist))
  list(incidence = unname(flat(at$pstate)), se = unname(flat(at$std.err)))
}
values <- list(
  plain = curves(survfit(Surv(time, state) ~ 1, mgus)),
  groups = curves(survfit(Surv(time, state) ~ sex, mgus)),
  weights = curves(survfit(Surv(time, state) ~ sex, mgus, weights = weight)),
  entry = curves(survfit(Surv(entry, time, state) ~ sex, mgus, id = id))
)
# With several states survfit ignores cluster=, so its influences are added up here.
by_family <- function(rows) {
  fit <- do.call(survfit, list(Surv(time, state) ~ 1, rows, id = rows$id))
  influence <- residuals(fit, times = times)
  sapply(2:3, function(state) sqrt(colSums(rowsum(influence[, , state], rows$family)^2)))
}
values$clusters <- list(incidence = values$groups$incidence,
                        se = unname(unlist(lapply(split(mgus, mgus$sex), by_family))))
gray <- timepoints(with(mgus, cuminc(time, cause, sex)), times)
values$cmprsk <- list(incidence = c(t(gray$est[c(1, 3, 2, 4), ])),
                      se = sqrt(c(t(gray$var[c(1, 3, 2, 4), ]))))

for (cause in 1:2) {
  fit <- coxph(Surv(time, state == cause) ~ age + sex, transform(mgus, cause = NULL), robust = TRUE)
  values[[paste("cox", cause)]] <- list(coef = unname(coef(fit)), se = sqrt(diag(fit$naive.var)),
                                        robust = sqrt(diag(fit$var)))
}
# By row, then by time, then by cause.
both <- coxph(Surv(time, state) ~ age + sex, mgus, id = id, ties = "breslow")
risks <- summary(survfit(both, data.frame(age = c(60, 80), sex = c("F", "M"))), times = times)
values$risks <- c(aperm(risks$pstate[, , -1], c(3, 1, 2)))
cat(toJSON(values, digits = 12, pretty = TRUE), "\n")

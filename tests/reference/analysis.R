# Regenerates analysis.json, so that the tests need no R:
#   Rscript tests/reference/analysis.R > tests/reference/analysis.json
# The twins of these calls are in tests/results/test_against_r.py.
library(survival)

vet <- transform(veteran, count = 1 + time %% 3, month = ceiling(time / 30))
transplants <- transform(heart, share = 0.5 + (id %% 5) / 3, count = 1 + id %% 3)
tight <- coxph.control(eps = 1e-11, iter.max = 50)
lines <- character()
keep <- function(name, values) {
  text <- ifelse(is.finite(values), sprintf("%.10g", values), "null")
  lines <<- c(lines, sprintf('"%s": [%s]', name, paste(text, collapse = ", ")))
}

curve <- function(name, fit) {
  keep(name, c(fit$time, fit$n.risk, fit$surv, summary(fit, censored = TRUE)$std.err))
  inside <- fit$surv > 0 & fit$surv < 1
  keep(paste(name, "limits"), c(fit$lower[inside], fit$upper[inside]))
  keep(paste(name, "quantiles"), unlist(lapply(quantile(fit, c(0.25, 0.5, 0.75)), t)))
}
curve("km", survfit(Surv(time, status) ~ trt, vet, conf.type = "log-log"))
curve("km counts", survfit(Surv(start, stop, event) ~ surgery, transplants, weights = count,
                           robust = FALSE, conf.type = "log-log"))
curve("km clusters", survfit(Surv(start, stop, event) ~ surgery, transplants, weights = share,
                             id = id, robust = TRUE, conf.type = "log-log"))
for (ctype in 1:2) {
  fit <- survfit(Surv(month, status) ~ trt, vet, ctype = ctype)
  keep(paste("nelson-aalen", ctype), c(fit$cumhaz, fit$std.chaz))
}
for (rho in 0:1) {
  found <- survdiff(Surv(time, status) ~ celltype + strata(trt), vet, rho = rho)
  keep(paste("survdiff", rho), c(found$chisq, rowSums(found$obs), rowSums(found$exp)))
}
keep("log-rank delayed", coxph(Surv(start, stop, event) ~ surgery, heart, ties = "exact")$score)
keep("log-rank robust", coxph(Surv(start, stop, event) ~ surgery, transplants, ties = "breslow",
                              weights = share, cluster = id)$rscore)

models <- list(
  plain = coxph(Surv(time, status) ~ trt + karno + age, vet, control = tight, x = TRUE),
  strata = coxph(Surv(month, status) ~ trt + karno + age + strata(celltype), vet,
                 ties = "breslow", weights = count, control = tight, x = TRUE),
  delayed = coxph(Surv(start, stop, event) ~ age + year + transplant, heart, control = tight),
  everything = coxph(Surv(start, stop, event) ~ age + year + transplant + strata(surgery) +
                     offset(id / 100), transplants, weights = share, cluster = id, control = tight))
for (name in names(models)) {
  fit <- models[[name]]
  keep(paste(name, "martingale"), residuals(fit, "martingale"))
  for (kind in c("score", "dfbeta")) keep(paste(name, kind), t(residuals(fit, kind)[1:30, ]))
  keep(paste(name, "schoenfeld"), colSums(residuals(fit, "schoenfeld", weighted = FALSE)^2))
  found <- concordance(fit)
  keep(paste(name, "concordance"), c(found$concordance, sqrt(found$var)))
  if (name == "everything") {
    # R's robust score test leaves the offset out of its null model.
    fit <- coxph(Surv(start, stop, event) ~ age + year + transplant + strata(surgery), transplants,
                 weights = share, cluster = id, control = tight)
    keep("everything tests", c(fit$wald.test, fit$rscore))
    next
  }
  keep(paste(name, "tests"), c(fit$wald.test, fit$score, 2 * diff(fit$loglik)))
  for (transform in c("km", "rank", "identity", "log"))
    keep(paste(name, "zph", transform), cox.zph(fit, transform)$table[, "chisq"])
}
smaller <- coxph(Surv(time, status) ~ karno + age, vet, control = tight)
at_null <- coxph(Surv(time, status) ~ trt + karno + age, vet, init = c(0, coef(smaller)), iter.max = 0)
keep("one term", c(at_null$score, 2 * (models$plain$loglik[2] - smaller$loglik[2])))

predicted <- function(name, fit, new, times, ...) {
  curves <- survfit(fit, new, conf.type = "log-log", ...)
  found <- summary(curves, times = times, extend = TRUE)
  keep(name, c(found$surv, found$lower, found$upper))
  keep(paste(name, "median"), unlist(quantile(curves, 0.5)))
}
patients <- data.frame(trt = 1:2, karno = c(80, 50), age = 60, celltype = c("smallcell", "large"))
predicted("plain curves", models$plain, patients, c(10, 100, 200))
predicted("breslow curves", models$plain, patients, c(10, 100, 200), ctype = 1)
predicted("product curves", models$plain, patients, c(10, 100, 200), stype = 1)
predicted("strata curves", models$strata, patients, c(1, 2, 4))
predicted("delayed curves", models$delayed,
          data.frame(age = c(5, 10), year = 2, transplant = "1"), c(10, 100, 1000))

exact <- function(name, fit) keep(name, c(coef(fit), sqrt(diag(fit$var)), fit$loglik[2]))
exact("discrete", coxph(Surv(month, status) ~ trt + karno + age + strata(prior), vet,
                        ties = "exact", control = tight))
exact("discrete delayed", coxph(Surv(start, stop, event) ~ age + year + transplant, heart,
                                ties = "exact", control = tight))
weibull <- survreg(Surv(time, status) ~ trt + karno + age, vet)
median <- predict(weibull, patients, type = "quantile", p = 0.5)
keep("weibull median", median)
cat("{\n", paste(lines, collapse = ",\n"), "\n}\n", sep = "")

# Regenerates coxph.json, so that the tests need no R:
#   Rscript tests/reference/coxph.R > tests/reference/coxph.json
# Each case has a twin of the same name in tests/estimators/cox/test_cox_against_r.py.
library(survival)

vet <- transform(veteran, count = 1 + time %% 3, share = 0.5 + (age %% 7) / 4,
                 noisy = ifelse(karno > 50, time * 0.1, time / 10), day = time - 1)
transplants <- transform(heart, share = 0.5 + (id %% 5) / 3)
cases <- list(
  wilms = quote(coxph(Surv(edrel, rel) ~ histol + factor(stage) + age, nwtco)),
  delayed_entry = quote(coxph(Surv(age * 30, age * 30 + edrel, rel) ~ histol + stage, nwtco)),
  missing_values = quote(coxph(Surv(time, status) ~ age + sex + wt.loss, lung)),
  clusters = quote(coxph(Surv(time, status) ~ age + sex + ph.ecog, lung, cluster = inst)),
  strata = quote(coxph(Surv(time, status) ~ trt + karno + age + strata(celltype, prior), vet)),
  interaction = quote(coxph(Surv(time, status) ~ trt * karno, vet)),
  offset = quote(coxph(Surv(time, status) ~ trt + prior + age + offset(-karno / 30), vet)),
  count_weights = quote(coxph(Surv(time, status) ~ trt + karno + age, vet, weights = count)),
  sampling_weights = quote(coxph(Surv(time, status) ~ trt + karno + age, vet, weights = share)),
  float_noise = quote(coxph(Surv(noisy, status) ~ trt + karno + age, vet)),
  time_zero = quote(coxph(Surv(day, status) ~ trt + karno + age, vet)),
  counting_process = quote(coxph(Surv(start, stop, event) ~ age + year + transplant, heart)),
  everything = quote(coxph(Surv(start, stop, event) ~ age + year + transplant + strata(surgery) +
    offset(id / 100), transplants, weights = share, cluster = id))
)

numbers <- function(values) paste0("[", paste(sprintf("%.12g", values), collapse = ", "), "]")
lines <- character()
for (name in names(cases)) for (ties in c("efron", "breslow")) {
  call <- cases[[name]]
  call$ties <- ties
  call$control <- coxph.control(eps = 1e-11, iter.max = 50)
  usual <- eval(call)
  call$robust <- TRUE
  if (name %in% c("delayed_entry", "counting_process")) call$cluster <- quote(seq_along(age))
  robust <- eval(call)
  lines <- c(lines, sprintf(
    '"%s %s": {"coef": %s, "se": %s, "model": %s, "robust": %s, "loglik": %.12g, "n": %d}',
    name, ties, numbers(coef(usual)), numbers(sqrt(diag(usual$var))),
    numbers(sqrt(diag(robust$naive.var))), numbers(sqrt(diag(robust$var))),
    usual$loglik[2], usual$n))
}
curve <- survfit(coxph(Surv(start, stop, event) ~ age + year + transplant, heart),
                 data.frame(age = 5, year = 2, transplant = "1"))
weibull <- survreg(Surv(time, status) ~ trt + karno + age, veteran)
lines <- c(lines,
  sprintf('"survival": %s', numbers(summary(curve, times = c(10, 100, 1000))$surv)),
  sprintf('"weibull": {"coef": %s, "shape": %.12g, "loglik": %.12g}',
          numbers(-coef(weibull)[-1] / weibull$scale), 1 / weibull$scale, weibull$loglik[2]))
cat("{\n", paste(lines, collapse = ",\n"), "\n}\n", sep = "")

# Regenerates time_terms.json, so that the tests need no R:
#   Rscript tests/reference/time_terms.R > tests/reference/time_terms.json
# Each case has a twin of the same name in tests/estimators/cox/test_time_terms.py.
library(survival)

vet <- transform(veteran, id = seq_along(time), count = 1 + time %% 3, share = 0.5 + (age %% 7) / 4,
                 site = age %% 15, entry = pmin(diagtime, time - 1))
by_log <- function(x, t, ...) x * log(t)
model <- Surv(time, status) ~ trt + karno + tt(karno)
fits <- list(
  efron = coxph(model, vet, tt = by_log),
  breslow = coxph(model, vet, tt = by_log, ties = "breslow"),
  discrete = coxph(Surv(tstart, time, status) ~ trt + karno + I(karno * log(time)), ties = "exact",
                   survSplit(Surv(time, status) ~ ., vet, cut = unique(vet$time[vet$status == 1]))),
  counts = coxph(model, vet, tt = by_log, weights = count),
  sampling = coxph(model, vet, tt = by_log, weights = share, cluster = id),
  robust = coxph(model, vet, tt = by_log, cluster = id),
  cluster = coxph(model, vet, tt = by_log, cluster = site),
  own_function = coxph(Surv(time, status) ~ scale(age) + karno + tt(karno) + offset(trt / 5), vet,
                       tt = function(x, t, ...) sqrt(x + t)),
  centred = coxph(model, vet, tt = function(x, t, ...) x * (t - mean(t))),
  strata = coxph(update(model, ~ . + strata(celltype)), vet, tt = by_log),
  delayed_entry = coxph(Surv(entry, time, status) ~ trt + karno + tt(karno), vet, tt = by_log),
  # With both delayed entry and strata, the tt of survival 3.5.3 differs from its own split rows.
  delayed_in_strata = coxph(Surv(entry, time, status) ~ trt + karno + k + strata(celltype),
                            transform(survSplit(Surv(entry, time, status) ~ ., vet,
                                                cut = unique(vet$time)), k = karno * log(time)))
)
results <- lapply(fits, function(fit) {
  list(coef = unname(coef(fit)), se = sqrt(unname(diag(fit$var))), loglik = fit$loglik[2])
})

pieces <- survSplit(Surv(time, status) ~ ., vet, cut = unique(vet$time[vet$status == 1]))
long <- coxph(Surv(tstart, time, status) ~ trt + karno + I(karno * log(time)), pieces)
agreement <- concordance(long, cluster = pieces$id)
results$after <- list(
  martingale = unname(residuals(long, collapse = pieces$id))[1:10],
  dfbeta = unname(residuals(long, "dfbeta", collapse = pieces$id))[1:10, ],
  concordance = c(agreement$concordance, sqrt(agreement$var))
)

few <- vet[1:15, ]
results$split <- survSplit(Surv(time, status) ~ id + karno, few, cut = c(10, 100, 228),
                           episode = "period")
results$split_late <- survSplit(Surv(entry, time, status) ~ id + karno, few, cut = c(7, 100, 228),
                                episode = "period")
cat(jsonlite::toJSON(results, digits = 12, auto_unbox = TRUE, dataframe = "columns"), "\n")

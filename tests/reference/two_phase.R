# Regenerates two_phase.json, so that the tests need no R (raking needs MASS):
#   Rscript tests/reference/two_phase.R > tests/reference/two_phase.json
suppressMessages({library(survival); library(survey); library(jsonlite)})
wilms <- transform(nwtco, age = age / 12, entry = pmin(age, edrel - 1))
wilms$drawn <- wilms$in.subcohort | wilms$rel == 1
sample <- wilms[wilms$drawn, ]
model <- Surv(edrel, rel) ~ factor(stage) + factor(histol) + age
late <- update(model, Surv(entry, edrel, rel) ~ .)
result <- function(fit, cov) list(coef = unname(coef(fit)), se = unname(sqrt(diag(cov))))

by_cch <- function(method, formula = model, size = 4028, ...) {
  fit <- cch(formula, sample, ~in.subcohort, ~seqno, cohort.size = size, method = method, ...)
  result(fit, fit$var)
}
sizes <- table(wilms$instit)
values <- list(
  "prentice" = by_cch("Prentice"),
  "self-prentice" = by_cch("SelfPrentice"),
  "lin-ying" = by_cch("LinYing"),
  "lin-ying robust" = by_cch("LinYing", robust = TRUE),
  "prentice late" = by_cch("Prentice", late),
  "lin-ying late" = by_cch("LinYing", late),
  "self-prentice strata" = by_cch("I.Borgan", size = sizes, stratum = ~instit),
  "lin-ying strata" = by_cch("II.Borgan", size = sizes, stratum = ~instit)
)

naive <- coxph(Surv(edrel, rel) ~ factor(stage) + factor(instit) + age, wilms)
wilms$dfbeta <- resid(naive, "dfbeta")
wilms$cell <- interaction(wilms$rel, wilms$instit)
by_survey <- function(design) {
  fit <- svycoxph(model, design)
  result(fit, vcov(fit))
}
for (strata in c("rel", "cell")) {
  design <- twophase(list(~seqno, ~seqno), list(NULL, reformulate(strata)), subset = ~drawn,
                     data = wilms, method = "approx")
  raked <- calibrate(design, phase = 2, formula = reformulate(c(strata, "dfbeta")),
                     calfun = "raking", epsilon = 1e-12)
  values[[paste("weighted", strata)]] <- by_survey(design)
  values[[paste("raking", strata)]] <- by_survey(raked)
}
cat(toJSON(values, digits = 12, pretty = TRUE), "\n")

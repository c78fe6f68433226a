# R's results for formulas that jaxsurv reads as they are written here.
# Run from this folder: Rscript formulas.R
library(survival)
library(splines)

data <- veteran
data$celltype <- factor(as.character(data$celltype))
data$months.ill <- data$diagtime
data$cause <- data$status * (1 + seq_len(nrow(data)) %% 3)
data$id <- seq_len(nrow(data)) %/% 3
data$diagtime <- NULL
new <- data[c(3, 70, 120), ]
new$age <- c(30, 61, 90) # two lie beyond the fitted ages

left <- "Surv(time, status) ~"
formulas <- c(
  "Surv(time, status & cause == 1) ~ age + karno",
  "Surv(time, cause == 1 | cause == 3 & !trt == 2) ~ age + karno",
  "Surv(time, cause %in% c(1, 2)) ~ age + karno",
  "Surv(time, status) ~ . - cause - id",
  paste(left, c(
    "I(age > 60 & trt == 1 | karno < 40) + I(!age > 50 & prior)",
    "I((age > 60) + (karno < 50) + (prior > 0)) + (months.ill > 5)",
    "I(-age^2 / 100 + 2^trt^2) + I(age %% 10 + 2 * trt %in% 2:3)",
    "sqrt(months.ill) + log(karno, 2)",
    "factor(trt, levels = c(2, 1), labels = c('test', 'standard')) + as.factor(prior)",
    "relevel(celltype, ref = 'large')",
    "relevel(factor(cause %% 2 + trt), ref = 2)",
    "ifelse(age > 60, karno, 0) + ifelse(celltype %in% c('large', 'adeno'), 'b', 'a')",
    "cut(karno, 3)",
    "cut(age, c(0, 50, 62, Inf), right = FALSE)",
    "cut(karno, quantile(karno, 0:3 / 3), include.lowest = TRUE)",
    "cut(karno, seq(0, 100, by = 25), labels = FALSE) + pmin(age, 60)",
    "I(karno > median(karno)) + I((age - mean(age)) / sd(age))",
    "ns(age, df = 2)",
    "ns(age, 4)",
    "ns(age, knots = c(50, 60), Boundary.knots = c(40, 70))",
    "karno + age + strata(age > 60 & trt == 1) + offset(prior == 10 | trt == 2)",
    "karno + age + cluster(id)",
    "karno:strata(trt)",
    "karno * strata(trt)",
    "karno * strata(trt, prior)",
    "factor(prior) * strata(trt)"
  ))
)
results <- lapply(formulas, function(text) {
  fit <- coxph(as.formula(text), data)
  result <- list(coef = I(unname(coef(fit))), se = I(unname(sqrt(diag(vcov(fit))))),
                 events = fit$nevent, levels = unname(lapply(fit$xlevels, I)))
  if (grepl("ns(", text, fixed = TRUE)) result$risk <- unname(predict(fit, new, reference = "zero"))
  result
})
writeLines(jsonlite::toJSON(setNames(results, formulas), digits = 12, auto_unbox = TRUE, pretty = TRUE), "formulas.json")

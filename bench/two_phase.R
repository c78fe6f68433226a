# The same raking in R. Prints the seconds after reading, then x1's coefficient and standard error.
suppressMessages({library(survival); library(survey)})
cohort <- read.csv(commandArgs(trailingOnly = TRUE)[1])
cohort$id <- seq_len(nrow(cohort))
terms <- paste0("x", 0:9)

began <- Sys.time()
naive <- coxph(reformulate(terms, "Surv(days, died)"), cohort)
cohort$dfbeta <- resid(naive, "dfbeta")
design <- twophase(list(~id, ~id), list(NULL, ~died), subset = ~!is.na(true), data = cohort,
                   method = "approx")
raked <- calibrate(design, phase = 2, formula = ~ died + dfbeta, calfun = "raking")
fit <- svycoxph(reformulate(replace(terms, 2, "true"), "Surv(days, died)"), raked)
cat(as.numeric(Sys.time() - began, units = "secs"), coef(fit)[2], sqrt(vcov(fit)[2, 2]), "\n")

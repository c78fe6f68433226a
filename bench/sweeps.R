# Seconds for one replicate of Zucker and Spiegelman's scenario: generate it, and call coxph.fit.
library(survival)
replicates <- as.integer(commandArgs(trailingOnly = TRUE)[1])
control <- coxph.control()
one <- function(n = 2000) {
  true <- runif(n) < 0.25
  recorded <- as.double(xor(true, runif(n) < 0.1))
  failure <- 5 * (rexp(n) / (-log(0.75) * 1.5^true))^(1 / 5)
  censoring <- pmin(rexp(n, 0.01), 5)
  outcome <- cbind(pmin(failure, censoring), failure <= censoring)
  coxph.fit(matrix(recorded), outcome, NULL, NULL, NULL, control, NULL, "efron", NULL)$coefficients
}
invisible(one())
seconds <- system.time(estimates <- replicate(replicates, one()))[["elapsed"]]
cat(seconds, mean(estimates), sd(estimates) / sqrt(replicates))

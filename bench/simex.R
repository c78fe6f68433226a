# The same work for R: coxph on 100 draws at each of 4 levels. Only the fits are timed.
# Prints the seconds, then the quadratic SIMEX estimate for the first covariate.
library(survival)
arguments <- commandArgs(trailingOnly = TRUE)
cohort <- read.csv(arguments[1])
sd <- as.numeric(arguments[2])
model <- Surv(time, event) ~ x0 + x1 + x2 + x3 + x4
levels <- c(0, 0.5, 1, 1.5, 2)

set.seed(1)
seconds <- 0
points <- coef(coxph(model, cohort))[1]
for (level in levels[-1]) {
  estimates <- replicate(100, {
    noisy <- transform(cohort, x0 = x0 + rnorm(nrow(cohort), sd = sd * sqrt(level)))
    began <- Sys.time()
    fit <- coxph(model, noisy)
    seconds <<- seconds + as.numeric(Sys.time() - began, units = "secs")
    coef(fit)[1]
  })
  points <- c(points, mean(estimates))
}
curve <- lm(points ~ levels + I(levels^2))
cat(seconds, predict(curve, data.frame(levels = -1)), "\n")

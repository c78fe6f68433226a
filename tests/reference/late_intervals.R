# Writes late_intervals.json. survreg has no delayed entry, but an exponential time has no memory,
# so the same likelihood is that of the intervals less the entry.
library(survival)
set.seed(1)
n <- 60
x <- rep(0:1, n / 2)
entry <- round(runif(n, 50, 75), 1)
gap <- sample(2:4, n, replace = TRUE)
passed <- pmin(floor(rexp(n, 0.08 * 2^x) / gap), 3)
left <- passed * gap
right <- ifelse(passed < 3, left + gap, NA)
fit <- survreg(
  Surv(ifelse(left > 0, left, NA), right, type = "interval2") ~ x,
  dist = "exponential", control = survreg.control(rel.tolerance = 1e-12)
)
column <- function(name, values) {
  sprintf('"%s": [%s]', name, paste(ifelse(is.na(values), "null", values), collapse = ","))
}
columns <- c(
  column("x", x), column("entry", entry), column("left", entry + left), column("right", entry + right)
)
writeLines(
  sprintf(
    '{"coef": %.12g, "se": %.12g, "loglik": %.12g, "data": {\n%s\n}}',
    -coef(fit)[["x"]], sqrt(vcov(fit)[2, 2]), fit$loglik[2], paste(columns, collapse = ",\n")
  ),
  "late_intervals.json"
)

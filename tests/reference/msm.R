# Hidden Markov models with constant hazards, from msm. From the project's root:
#   Rscript tests/reference/msm.R > tests/reference/msm.json
library(msm)

set.seed(20)
n <- 250
people <- data.frame(id = 1:n, x = rbinom(n, 1, 0.5), z = round(rnorm(n), 2))
people$entry <- round(runif(n, 0, 3), 2)
onset <- people$entry + rexp(n, 0.12 * exp(0.7 * people$x - 0.4 * people$z))
mortality <- 0.04 * exp(0.5 * people$x + 0.3 * people$z)
dies <- people$entry + rexp(n, mortality)
dies <- ifelse(onset < dies, onset + rexp(n, 4 * mortality), dies)
people$exit <- ceiling(100 * pmin(dies, people$entry + 6)) / 100 + 0.005
people$died <- as.integer(dies < people$entry + 6)
tests <- do.call(rbind, lapply(1:n, function(i) {
  time <- people$entry[i] + round(cumsum(runif(12, 0.5, 1.5) * (1.6 - 0.6 * people$x[i])), 2)
  time <- time[time < people$exit[i]]
  result <- rbinom(length(time), 1, ifelse(time >= onset[i], 0.8, 0.05))
  data.frame(id = rep(i, length(time)), time, result)
}))

# States: 1 well, 2 ill, 3 dead, and 99 for alive in either.
rows <- rbind(
  data.frame(id = people$id, time = people$entry, state = 1, known = 1),
  data.frame(id = tests$id, time = tests$time, state = tests$result + 1, known = NA),
  data.frame(id = people$id, time = people$exit, state = ifelse(people$died, 3, 99), known = NA)
)
rows <- merge(rows, people[c("id", "x", "z")])
rows <- rows[order(rows$id, rows$time), ]
alive <- rows[rows$state < 3 & rows$id %in% tests$id, ]
control <- list(reltol = 1e-15, maxit = 5000, fnscale = 1000, ndeps = rep(1e-5, 9))

summarise <- function(fit) {
  list(
    names = names(fit$estimates[fit$paramdata$optpars]), estimates = unname(fit$opt$par),
    se = unname(sqrt(diag(fit$covmat))[fit$paramdata$optpars]), loglik = -fit$minus2loglik / 2
  )
}
two_states <- function(fixed) {
  control$ndeps <- control$ndeps[seq_len(5 - length(fixed))]
  msm(state ~ time, id, alive,
    qmatrix = rbind(c(0, 0.1), c(0, 0)), ematrix = rbind(c(0, 0.05), c(0.2, 0)), obstrue = known,
    covariates = ~ x + z, center = FALSE, fixedpars = fixed, control = control
  )
}
control$ndeps <- control$ndeps[1:7]
three_states <- msm(state ~ time, id, rows,
  qmatrix = rbind(c(0, 0.1, 0.04), c(0, 0, 0.15), c(0, 0, 0)),
  ematrix = rbind(c(0, 0.05, 0), c(0.2, 0, 0), c(0, 0, 0)), obstrue = known,
  covariates = ~ x + z, constraint = list(x = c(1, 2, 2), z = c(1, 2, 2)), center = FALSE,
  deathexact = 3, censor = 99, censor.states = 1:2, fixedpars = 8:9, control = control
)

as_json <- function(value) {
  if (is.list(value)) {
    entries <- paste0('"', names(value), '": ', sapply(value, as_json), collapse = ",\n")
    return(paste0("{", entries, "}"))
  }
  text <- if (is.character(value)) paste0('"', value, '"') else sprintf("%.12g", value)
  paste0("[", paste(text, collapse = ","), "]")
}
cat(as_json(list(
  version = as.character(packageVersion("msm")), people = people, tests = tests,
  stated = summarise(two_states(4:5)), estimated = summarise(two_states(NULL)),
  death = summarise(three_states)
)), "\n")

# Time coxph or coxph.fit on one case. The twin of worker.py, with the same lines of output.
library(survival)
arguments <- commandArgs(trailingOnly = TRUE)
engine <- arguments[1]
repeats <- as.integer(arguments[3])
repeat_under <- as.numeric(arguments[4])
model <- as.formula(arguments[5])
robust <- as.logical(arguments[6])

read_column <- function(path) {
  if (endsWith(path, "int32")) readBin(path, "integer", file.size(path) / 4)
  else readBin(path, "double", file.size(path) / 8)
}
paths <- list.files(arguments[2], full.names = TRUE)
table <- list2DF(setNames(lapply(paths, read_column), tools::file_path_sans_ext(basename(paths))))
covariates <- grep("^x", all.vars(model), value = TRUE)

# timefix would merge times that are nearly equal: slower, and not the same data as the others fit.
control <- coxph.control(timefix = FALSE)
full <- function() coxph(model, table, robust = robust, control = control, y = FALSE)
bare <- function() {
  # As in coxph, (start, stop] rows go to the sister routine.
  routine <- if (is.null(table$start)) coxph.fit else agreg.fit
  routine(
    as.matrix(table[covariates]), eval(model[[2]], table), strata = table$site, offset = NULL,
    init = NULL, control = control, weights = NULL, method = "efron", rownames = NULL, resid = FALSE
  )
}
timed <- function() {
  began <- Sys.time()
  fit <- if (engine == "coxph") full() else bare()
  errors <- sqrt(diag(fit$var))
  seconds <- as.numeric(Sys.time() - began, units = "secs")
  list(seconds = seconds, coefficients = fit$coefficients, errors = errors)
}

gigabytes <- function(field) {
  if (!file.exists("/proc/self/status")) return(NA)
  line <- grep(field, readLines("/proc/self/status"), value = TRUE)
  as.numeric(gsub("\\D", "", line)) * 1024 / 1e9
}
say <- function(...) {
  cat(..., "\n", sep = "")
  flush(stdout())
}
numbers <- function(x) toString(ifelse(is.finite(x), sprintf("%.17g", x), "NaN"))

invisible(gc())
loaded <- gigabytes("VmRSS")
say("started")
first <- timed()
say("finished")
peak <- gigabytes("VmHWM")
later <- if (first$seconds < repeat_under) replicate(repeats, timed()$seconds)
say(
  'measured {"version": "', format(packageVersion("survival")),
  '", "first": ', numbers(first$seconds),
  ', "repeated": ', if (length(later)) numbers(median(later)) else "null",
  ', "loaded_gigabytes": ', numbers(loaded),
  ', "peak_gigabytes": ', numbers(peak),
  ', "coefficients": [', numbers(first$coefficients),
  '], "standard_errors": [', numbers(first$errors), "]}"
)

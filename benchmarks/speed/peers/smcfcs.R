# Time smcfcs within a budget. Writes a line for each term of each imputation.
# Arguments: data file, output file, formula, budget in seconds, binary columns, continuous columns.
suppressMessages({
  library(survival)
  library(smcfcs)
})
arguments <- commandArgs(trailingOnly = TRUE)
cohort <- read.csv(arguments[1])
formula <- arguments[3]
budget <- as.numeric(arguments[4])
listed <- function(text) names(cohort) %in% strsplit(text, ",")[[1]]
method <- ifelse(listed(arguments[5]), "logreg", ifelse(listed(arguments[6]), "norm", ""))
predictors <- outer(method != "", !names(cohort) %in% c("time", "event")) * (1 - diag(ncol(cohort)))
default_cycles <- formals(smcfcs)$numit

impute <- function(cycles) {
  seconds <- system.time({
    capture.output(found <- smcfcs(cohort, "coxph", formula, method, predictors, m = 1, numit = cycles))
    fit <- coxph(as.formula(formula), found$impDatasets[[1]], ties = "breslow")
  })[["elapsed"]]
  data.frame(
    term = names(coef(fit)), estimate = coef(fit), variance = diag(vcov(fit)), cycles, default_cycles, seconds
  )
}

set.seed(1)
began <- proc.time()[["elapsed"]]
left <- function() budget - (proc.time()[["elapsed"]] - began)
invisible(impute(1))  # Not counted: R is still loading and compiling.
results <- impute(1)
affordable <- min(default_cycles, floor(left() / results$seconds[1]))
if (affordable > 1) results <- impute(affordable)
while (results$cycles[1] == default_cycles && left() > results$seconds[1]) {
  results <- rbind(results, impute(default_cycles))
}
results$version <- paste0(packageVersion("smcfcs"), " on R ", getRversion())
write.csv(results, arguments[2], row.names = FALSE)

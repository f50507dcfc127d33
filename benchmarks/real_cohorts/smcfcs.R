# Print the mean coefficient of x0, the one column with gaps, over smcfcs's imputations.
# Arguments: data file, formula, smcfcs's method for x0, number of imputations, seed.
suppressMessages({
  library(survival)
  library(smcfcs)
})
given <- commandArgs(trailingOnly = TRUE)
study <- read.csv(given[1])
is_imputed <- names(study) == "x0"
predicts <- outer(is_imputed, !names(study) %in% c("x0", "time", "event"))
set.seed(as.integer(given[5]))
log <- capture.output(
  found <- smcfcs(study, "coxph", given[2], ifelse(is_imputed, given[3], ""), predicts, m = as.integer(given[4]))
)
first <- function(completed) coef(coxph(as.formula(given[2]), completed, ties = "breslow"))[["x0"]]
cat(mean(sapply(found$impDatasets, first)), "\n")

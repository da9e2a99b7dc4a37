# farringtonFlexible with the settings that Noufaily et al. (2013) recommend.
# Arguments: a CSV with a row a series, the number of weeks before the first that is judged, and the CSV to
# write. That has a row a series: the seconds taken, then the p-value of each judged week.
suppressMessages(library(surveillance))
arguments <- commandArgs(trailingOnly = TRUE)
counts <- as.matrix(read.csv(arguments[1], header = FALSE))
control <- list(
  range = (as.integer(arguments[2]) + 1):ncol(counts), b = 5, w = 3, noPeriods = 10,
  pastWeeksNotIncluded = 26, weightsThreshold = 2.58, pThresholdTrend = 1, thresholdMethod = "nbPlugin",
  limit54 = c(0, 4), alpha = 0.01
)
judge <- function(values) {
  begun <- proc.time()[["user.self"]]
  found <- suppressWarnings(farringtonFlexible(sts(observed = values, frequency = 52), control))
  c(proc.time()[["user.self"]] - begun, found@control$pvalue)
}
write.table(t(apply(counts, 1, judge)), arguments[3], sep = ",", row.names = FALSE, col.names = FALSE)

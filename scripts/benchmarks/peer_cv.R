# Cross-validate each node's pairwise regression on one process, as mgm does. Print the seconds.
suppressMessages(library(glmnet))
table <- as.matrix(read.csv(commandArgs(trailingOnly = TRUE)[1]))
binary <- apply(table, 2, function(column) length(unique(column)) == 2)
table[, !binary] <- scale(table[, !binary])
set.seed(1)
invisible(glmnet(table[, 2:4], table[, 1]))  # loads glmnet's code before the clock
cat(system.time(for (node in seq_len(ncol(table))) {
  family <- if (binary[node]) "binomial" else "gaussian"
  try(suppressWarnings(cv.glmnet(table[, -node], table[, node], family = family, nfolds = 10)),
      silent = TRUE)  # glmnet refuses a class with fewer than two rows
})[["elapsed"]])

# Solve each count's Poisson path with glmnet on two processes, and print the seconds.
suppressMessages(library(glmnet))
arguments <- commandArgs(trailingOnly = TRUE)
counts <- as.matrix(read.csv(arguments[1]))
rhos <- as.numeric(arguments[-1])
deviation <- function(column) sqrt(mean((column - mean(column))^2))
design <- apply(log1p(counts), 2, function(column) (column - mean(column)) / deviation(column))
solve <- function(node) {
  response <- counts[, node] / deviation(counts[, node])
  glmnet(design, response, "poisson", lambda = rhos, exclude = node, standardize = FALSE)$beta
}
invisible(solve(1))  # loads glmnet's code before the clock
cat(system.time(parallel::mclapply(seq_len(ncol(counts)), solve, mc.cores = 2))[["elapsed"]])

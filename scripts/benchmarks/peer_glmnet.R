# Solve one family of regressions with glmnet on two processes, and print the seconds.
suppressMessages(library(glmnet))
arguments <- commandArgs(trailingOnly = TRUE)
folder <- arguments[1]
family <- arguments[2]
numbers <- function(name) {
  path <- file.path(folder, name)
  readBin(path, "double", file.size(path) / 8)
}
shape <- numbers("shape")
design <- matrix(numbers("design"), shape[2])
responses <- matrix(numbers("responses"), shape[2])
weights <- matrix(numbers("weights"), shape[1])
samples <- matrix(numbers("samples"), ncol = shape[4]) + 1
rhos <- numbers("rhos")

solve <- function(x, rows, node) {
  own <- which(is.infinite(weights[, node]))
  w <- replace(weights[, node], own, 1)
  # glmnet rescales the weights to mean 1, and halves the squared error.
  lambda <- rhos * mean(w) / ifelse(family == "gaussian", 2, 1)
  tryCatch(
    suppressWarnings(glmnet(x, responses[rows, node], family, lambda = lambda, exclude = own,
                            penalty.factor = w, standardize = FALSE))[c("a0", "beta")],
    error = function(e) NULL)
}
nodes <- seq_len(shape[3])
invisible(glmnet(design[, 1:3], responses[, 1], family))  # loads glmnet's code before the clock

seconds <- system.time(fits <- if (shape[4] == 1) {
  list(parallel::mclapply(nodes, function(node) solve(design, TRUE, node), mc.cores = 2))
} else {
  parallel::mclapply(seq_len(shape[4]), function(sample) {
    x <- design[samples[, sample], ]
    lapply(nodes, function(node) solve(x, samples[, sample], node))
  }, mc.cores = 2)
})[["elapsed"]]

out <- file(file.path(folder, "answers"), "wb")
for (sample in seq_along(fits)) for (node in nodes) {
  fit <- fits[[sample]][[node]]
  if (is.null(fit)) next
  steps <- seq_along(fit$a0) - 1
  writeBin(as.double(rbind(sample - 1, node - 1, c(steps, rep(steps, diff(fit$beta@p))),
                           c(0 * steps, fit$beta@i + 1), c(fit$a0, fit$beta@x))), out)
}
close(out)
cat(seconds, "\n")

# Times errorsarlm on data.csv (y, then the regressors) with the weights in edges.csv.
# Arguments: the method, and how many times to fit. The weights are built before the clock starts.
suppressMessages({
  library(spdep)
  library(spatialreg)
})
arguments <- commandArgs(trailingOnly = TRUE)
data <- read.csv("data.csv")
edges <- read.csv("edges.csv")
edges <- edges[order(edges$from, edges$to), ]
neighbours <- structure(unname(split(edges$to, edges$from)), class = "nb",
                        region.id = as.character(seq_len(nrow(data))))
general <- if (is.null(edges$weight)) NULL else unname(split(edges$weight, edges$from))
weights <- nb2listw(neighbours, glist = general, style = "W")

seconds <- c()
for (run in seq_len(as.integer(arguments[2]))) {
  set.seed(1)
  seconds[run] <- system.time(
    fit <- suppressWarnings(errorsarlm(y ~ ., data, weights, method = arguments[1]))
  )[["elapsed"]]
}
cat(sprintf('\n{"seconds": %.4f, "loglik": %.8f, "lambda": %.8f}\n',
            median(seconds), fit$LL, fit$lambda))

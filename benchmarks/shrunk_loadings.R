# factorstochvol with column-wise normal-gamma shrinkage and no leaders, on FOLDER/returns.csv.
# Usage: Rscript shrunk_loadings.R FOLDER FACTORS DRAWS SEED
arguments <- commandArgs(trailingOnly = TRUE)
y <- as.matrix(read.csv(file.path(arguments[1], "returns.csv")))
set.seed(as.integer(arguments[4]))
fit <- factorstochvol::fsvsample(
  y, factors = as.integer(arguments[2]), draws = as.integer(arguments[3]), burnin = 1000,
  priorfacloadtype = "colwiseng", priorfacload = 1, priorng = c(1, 0.005),
  runningstore = 6, runningstorethin = 5, signident = FALSE, quiet = TRUE
)
means <- sapply(seq_len(nrow(y)), function(t) factorstochvol::runningcovmat(fit, t))
writeBin(as.vector(means), file.path(arguments[1], "covariance.bin"))

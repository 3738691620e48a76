# Runs factorstochvol on FOLDER/returns.csv, whose first columns are the leaders.
# Usage: Rscript factorstochvol.R FOLDER FACTORS DRAWS TUNE PRIOR
arguments <- commandArgs(trailingOnly = TRUE)
folder <- arguments[1]
factors <- as.integer(arguments[2])
y <- 100 * as.matrix(read.csv(file.path(folder, "returns.csv")))

# From its default start the peer can lose a factor, so it starts from principal components.
components <- svd(y, nu = factors, nv = factors)
loadings <- components$v %*% diag(components$d[1:factors], factors) / sqrt(nrow(y))
rotation <- qr.Q(qr(t(loadings[1:factors, , drop = FALSE])))
loadings <- loadings %*% rotation
loadings[upper.tri(loadings)] <- 0
scores <- sqrt(nrow(y)) * components$u %*% rotation

set.seed(1)
time <- system.time(fit <- factorstochvol::fsvsample(
  y, factors = factors, draws = as.integer(arguments[3]), burnin = as.integer(arguments[4]),
  priorfacloadtype = arguments[5], priorfacload = if (arguments[5] == "normal") 3 else 0.1,
  restrict = "upper", startfacload = loadings, startfac = t(scores),
  runningstore = 0, signident = FALSE, quiet = TRUE
))

writeBin(as.vector(fit$facload), file.path(folder, "loadings.bin"))
writeBin(as.vector(fit$para), file.path(folder, "parameters.bin"))
writeBin(as.vector(fit$logvar), file.path(folder, "last.bin"))
cat(time[["user.self"]] + time[["sys.self"]])

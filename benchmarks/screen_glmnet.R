# The CPU seconds that cv.glmnet takes for each drug: Rscript screen_glmnet.R features.csv responses.csv
suppressMessages(library(glmnet))
files <- commandArgs(trailingOnly = TRUE)
X <- as.matrix(read.csv(files[1], header = FALSE, colClasses = "numeric"))
set.seed(0)
for (y in read.csv(files[2])) {
  tested <- !is.na(y)
  times <- system.time(cv.glmnet(X[tested, ], y[tested], alpha = 0.5))
  cat(times[["user.self"]] + times[["sys.self"]], "\n")
}

# The R side of paper_study_peers.py. It reads X.bin and Y.bin from a folder and writes answer.txt there.
arguments <- commandArgs(trailingOnly = TRUE)
folder <- arguments[2]
sizes <- as.integer(arguments[-(1:2)])
read_matrix <- function(name) {
  path <- file.path(folder, name)
  matrix(readBin(path, "double", file.size(path) / 8), nrow = sizes[1])
}
X <- read_matrix("X.bin")
Y <- read_matrix("Y.bin")
cpu <- function(work) sum(system.time(work)[c("user.self", "sys.self")])
set.seed(0)

if (arguments[1] == "glmnet") {
  suppressMessages(library(glmnet))
  invisible(cv.glmnet(X[, 1:10], X[, 11], alpha = 0.5)) # warm
  answer <- cpu(for (d in seq_len(ncol(Y))) {
    tested <- !is.na(Y[, d])
    cv.glmnet(X[tested, ], Y[tested, d], alpha = 0.5)
  })
} else if (arguments[1] == "susie_seconds") {
  suppressMessages(library(susieR))
  answer <- cpu(for (d in seq_len(ncol(Y))) {
    tested <- !is.na(Y[, d])
    susie(X[tested, ], Y[tested, d], L = 10)
  })
} else if (arguments[1] == "susie") {
  sets <- susieR::susie(X, Y[, 1], L = 10)$sets$cs
  answer <- integer(ncol(X))
  for (s in seq_along(sets)) answer[sets[[s]]] <- s
} else {
  suppressMessages(library(flexmix))
  frame <- data.frame(x = X, y = Y)
  features <- reformulate(names(frame)[seq_len(ncol(X))], intercept = FALSE)
  models <- lapply(names(frame)[-seq_len(ncol(X))], function(y) FLXMRglm(reformulate(".", y)))
  invisible(flexmix(features, frame, k = 2, model = models, control = list(iter.max = 2))) # warm
  seconds <- cpu(
    fit <- stepFlexmix(features, data = frame, model = models, nrep = sizes[2], k = sizes[-(1:2)], verbose = FALSE)
  )
  if (is(fit, "stepFlexmix")) fit <- getModel(fit, "BIC")
  effects <- sapply(seq_along(models), function(d) parameters(fit, model = d)[seq_len(ncol(X)), ])
  answer <- c(seconds, clusters(fit), t(effects))
}
writeLines(format(answer, digits = 12), file.path(folder, "answer.txt"))

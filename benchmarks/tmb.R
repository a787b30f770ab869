# Usage: Rscript tmb.R BUILD_FOLDER DATA.csv PHI P REPEATS
# Prints the median seconds from a data frame to standard errors, ln L and peak memory in MB.
suppressMessages({library(TMB); library(Matrix)})
args <- commandArgs(trailingOnly = TRUE)
setwd(args[1])
if (!file.exists(dynlib("cjs"))) invisible(compile("cjs.cpp", flags = "-O2", framework = "TMBad"))
dyn.load(dynlib("cjs"))
frame <- read.csv(args[2], colClasses = c(ch = "character"), stringsAsFactors = TRUE)

# Number the distinct combinations of some columns.
distinct <- function(columns, n) {
  key <- rep(1, n)
  for (column in columns) {
    code <- match(column, unique(column))
    key <- (key - 1) * max(code) + code
    key <- match(key, unique(key))
  }
  key
}

fit <- function(frame, phi, p) {
  used <- intersect(c(all.vars(phi), all.vars(p)), names(frame))
  key <- distinct(frame[c("ch", used)], nrow(frame))
  freq <- tabulate(key)
  frame <- frame[!duplicated(key), , drop = FALSE]
  k <- nchar(frame$ch[1])
  seen <- matrix(charToRaw(paste(frame$ch, collapse = "")) == charToRaw("1"), ncol = k, byrow = TRUE)
  first <- max.col(seen, "first")
  animal <- rep(seq_along(first), k - first)
  time <- sequence(k - first, from = first)
  design <- function(formula) {
    own <- intersect(all.vars(formula), names(frame))
    row <- (distinct(frame[own], nrow(frame))[animal] - 1) * k + time * ("time" %in% all.vars(formula))
    once <- !duplicated(row)
    cells <- lapply(frame[own], `[`, animal[once])
    cells$time <- factor(time[once])
    list(row = match(row, row[once]) - 1L, matrix = sparse.model.matrix(formula, list2DF(cells)))
  }
  phi <- design(phi)
  p <- design(p)
  data <- list(
    first = first - 1L, last = max.col(seen, "last") - 1L, freq = freq, n_intervals = k - 1L,
    caught = as.integer(seen[cbind(animal, time + 1)]), phi_row = phi$row, p_row = p$row,
    phi_design = phi$matrix, p_design = p$matrix
  )
  start <- list(phi_beta = numeric(ncol(phi$matrix)), p_beta = numeric(ncol(p$matrix)))
  model <- MakeADFun(data, start, DLL = "cjs", silent = TRUE)
  best <- nlminb(model$par, model$fn, model$gr, control = list(iter.max = 2000, eval.max = 4000))
  hessian <- optimHess(best$par, model$fn, model$gr)
  se <- tryCatch(suppressWarnings(sqrt(diag(solve(hessian)))), error = function(e) NA)
  list(loglike = -best$objective, se = se)
}

formulas <- lapply(args[3:4], function(text) as.formula(paste("~", text)))
seconds <- numeric(as.integer(args[5]) + 1)
for (i in seq_along(seconds)) {
  invisible(gc())
  began <- Sys.time()
  result <- fit(frame, formulas[[1]], formulas[[2]])
  seconds[i] <- as.numeric(Sys.time() - began, units = "secs")
}
status <- if (file.exists("/proc/self/status")) readLines("/proc/self/status") else "VmHWM: 0"
peak <- as.numeric(gsub("[^0-9]", "", grep("VmHWM", status, value = TRUE))) / 1024
cat(sprintf("RESULT %.6f %.9f %.0f\n", median(seconds[-1]), result$loglike, peak))

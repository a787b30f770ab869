# Writes ringing.RData and columns.rds, with made-up values: Rscript make_r_files.R
captures <- data.frame(
  ring = c("007", "007", "012", "012", "013"),
  date = as.Date(c("2001-05-13", "2002-05-20", "2001-05-14", "2003-05-22", "2002-05-21")),
  stage = factor(c("young", "young", "adult", "adult", NA), c("young", "NA", "adult")),
  mass = c(17.125, NA, 21.5, NA, 18)
)
weather <- data.frame(year = 2001:2003, rain = c(12, 30, 21))
marray <- matrix(c(4, 0, 1, 2, 5, 4), 2, dimnames = list(2001:2002, c(2002:2003, "never")))
helper <- function() stop("this is never run")
save(captures, weather, marray, helper, file = "ringing.RData")

columns <- data.frame(
  ch = c("110", "011", "101"),
  site = as.character(c(1L, 2L, NA)),
  bred = c(TRUE, NA, FALSE),
  place = c("For\u00eat", iconv("\u00cele", "UTF-8", "latin1"), NA),
  seen = as.POSIXct("2001-05-13 00:30", tz = "Europe/Paris"),
  local = as.POSIXct("2001-05-13 00:30")
)
columns$size <- scale(1:3)
columns$visits <- list(1, 1:2, NULL)
saveRDS(list(data = columns, model = "CJS"), "columns.rds", compress = "xz")

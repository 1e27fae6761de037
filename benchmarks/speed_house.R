# Time spatialreg's exact sparse methods on spData's house sales, and export the data.
# speed.py runs this as: Rscript speed_house.R FOLDER
suppressMessages({
  library(spatialreg)
  library(sp)
})
folder <- commandArgs(trailingOnly = TRUE)[1]
save_table <- function(table, name) write.csv(table, file.path(folder, name), row.names = FALSE)

data(house, package = "spData")
sales <- as.data.frame(house)
save_table(sales, "house.csv")
save_table(data.frame(i = rep(seq_along(LO_nb), lengths(LO_nb)), j = unlist(LO_nb)), "links.csv")

listw <- spdep::nb2listw(LO_nb)
model <- log(price) ~ age + I(age^2) + I(age^3) + log(lotsize) + rooms + log(TLA) + beds + syear
seconds <- function(work) system.time(work)[["elapsed"]]
methods <- c("Matrix", "Matrix_J", "LU")
if (requireNamespace("spam", quietly = TRUE)) methods <- c(methods, "spam", "spam_update")
runs <- data.frame(method = c(methods, "again", "again"), fit = NA)
for (i in seq_len(nrow(runs))) {
  # The first is repeated because it also loads code, and then the fastest.
  if (i > length(methods)) runs$method[i] <- runs$method[if (i < nrow(runs)) 1 else which.min(runs$fit)]
  runs$fit[i] <- seconds(fit <- lagsarlm(model, sales, listw, method = runs$method[i]))
  if (runs$fit[i] <= min(runs$fit, na.rm = TRUE)) best <- fit
}
runs$impacts <- seconds(
  impacts(best, tr = trW(as(listw, "CsparseMatrix"), type = "MC"), R = 200)
)
runs$version <- as.character(packageVersion("spatialreg"))
runs$blas <- basename(dirname(sessionInfo()$BLAS))
save_table(runs, "runs.csv")
save_table(data.frame(estimate = c(best$coefficients, best$rho)), "estimates.csv")

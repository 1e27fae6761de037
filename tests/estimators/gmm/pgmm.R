# Writes pgmm.json, the reference values of test_gmm_against_plm.py: Rscript pgmm.R
suppressMessages(library(plm))
data(Cigar); data(Produc)

# Late starts, early ends, gaps and missing regressors. The test makes the same cuts.
cut <- function(d, x) {
  i <- as.integer(factor(d$state)); t <- d$year - min(d$year)
  d[[x]][i %% 11 == 5 & t == 3] <- NA
  d[!((i %% 5 == 0 & t < 2) | (i %% 7 == 1 & t == max(t)) | (i %% 9 == 2 & t == 4)), ]
}
cigar <- subset(Cigar, year >= 85); produc <- subset(Produc, year >= 1979)
sets <- list(cigar = cigar, cigar_cut = cut(cigar, "price"), cigar_all = Cigar,
             produc = produc, produc_cut = cut(produc, "unemp"))
demand <- log(sales) ~ lag(log(sales)) + log(price) + log(ndi) | lag(log(sales), 2:4)
models <- list(
  demand = demand,
  all_lags = log(sales) ~ lag(log(sales)) + log(price) + log(ndi) | lag(log(sales), 2:99),
  two_lags = log(gsp) ~ lag(log(gsp), 1:2) + log(emp) + unemp | lag(log(gsp), 2:3),
  endogenous = log(gsp) ~ lag(log(gsp)) + log(emp) + lag(log(emp)) + unemp |
    lag(log(gsp), 2:4) + lag(log(emp), 2:4),
  predetermined = log(gsp) ~ lag(log(gsp)) + log(emp) + unemp |
    lag(log(gsp), 2:4) + lag(unemp, 1:3),
  external = log(sales) ~ lag(log(sales)) + log(price) + log(ndi) | lag(log(sales), 2:4) |
    log(ndi) + log(pimin))
cases <- function(data, model, transformation = c("d", "ld"), collapse = TRUE,
                  effect = c("individual", "twoways"), steps = 1:2)
  expand.grid(data = data, model = model, transformation = transformation, collapse = collapse,
              effect = effect, steps = steps, stringsAsFactors = FALSE)
grid <- rbind(
  cases(c("cigar", "cigar_cut"), "demand", collapse = c(TRUE, FALSE)),
  cases("cigar_all", "demand", steps = 2),
  cases("cigar", "all_lags", "d", FALSE, steps = 2),
  cases("cigar_cut", "external", steps = 2),
  cases("produc", "two_lags", collapse = FALSE, steps = 2),
  cases(c("produc", "produc_cut"), "endogenous", steps = 2),
  cases("produc_cut", "predetermined", "d", steps = 2))

numbers <- function(x) paste0("[", paste(sprintf("%.10g", x), collapse = ", "), "]")
lines <- sapply(seq_len(nrow(grid)), function(r) {
  g <- grid[r, ]
  m <- pgmm(models[[g$model]], pdata.frame(sets[[g$data]], c("state", "year")), effect = g$effect,
            model = c("onestep", "twosteps")[g$steps], transformation = g$transformation,
            collapse = g$collapse)
  V <- vcovHC(m)
  k <- which(!grepl("^[0-9]+$|Intercept", names(coef(m))))
  J <- sargan(m)
  sprintf(paste0('{"case": ["%s", "%s", "%s", %s, "%s", %d], "coef": %s, "se": %s, ',
                 '"sargan": %s, "ar": %s}'),
          g$data, g$model, g$transformation, tolower(g$collapse), g$effect, g$steps,
          numbers(coef(m)[k]), numbers(sqrt(diag(V))[k]), numbers(c(J$statistic, J$parameter)),
          numbers(sapply(1:2, function(order) mtest(m, order, vcov = V)$statistic)))
})
writeLines(c("[", paste(gsub("NaN", "null", lines), collapse = ",\n"), "]"), "pgmm.json")

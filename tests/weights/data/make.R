# Writes the R files beside this script: Rscript make.R (needs spdep).
# The matrix is that of test_read.py: asymmetric, with unsorted labels and an island.
library(Matrix)
ids <- c("c", "a", "e", "b", "d")
m <- matrix(c(0, .5, 0, 2, 0,  1, 0, 0, .25, 3,  0, 0, 0, 0, 0,  4, 1.5, 0, 0, 0,  0, 1, 0, 0, 0),
            5, byrow = TRUE, dimnames = list(ids, ids))
lw <- suppressWarnings(spdep::mat2listw(m, style = "M"))
nb <- lw$neighbours
saveRDS(m, "matrix.rds")
saveRDS(m[, sort(ids)], "shuffled.rds", compress = "xz")
saveRDS(lw, "listw.rds", compress = "bzip2")
saveRDS(as(m, "CsparseMatrix"), "sparse.rds", version = 2)
saveRDS(as.data.frame(m), "frame.rds", compress = FALSE)
saveRDS(forceSymmetric(as(unname(m + t(m)), "CsparseMatrix")), "symmetric.rds")
saveRDS(data.frame(from = factor(c("y", "x")), to = factor(c("x", "y")), weight = c(2, 3)), "edges.rds")
saveRDS(1:1e9, "sequence.rds")
other <- data.frame(x = 1:3)
save(nb, other, file = "nb.rda")
save(m, lw, other, file = "several.RData")

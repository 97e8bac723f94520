# Eigenvalues of the covariance and correlation matrices of two real tables with gaps.

spectra <- function(table) {
  both <- function(S, R) list(covariance = eigen(S)$values, correlation = eigen(R)$values)
  using <- function(use) both(cov(table, use = use), cor(table, use = use))
  fit <- lavaan::lavCor(
    table,
    missing = "ml", estimator = "ML", output = "fit", meanstructure = TRUE, se = "none", test = "none",
    em.h1.tol = 1e-12, em.h1.iter.max = 10000
  )
  ml <- unclass(lavaan::lavInspect(fit, "h1")$cov)
  list(
    drop = using("complete.obs"),
    pairwise = using("pairwise.complete.obs"),
    ml = both(ml * nrow(table) / (nrow(table) - 1), cov2cor(ml)),
    log_likelihood = as.numeric(lavaan::logLik(fit))
  )
}

write_values("decomposition/r_pca_with_gaps.json", list(
  origin = origin("eigen of cov, of cor, and of lavCor's matrix times n / (n - 1)", "lavaan"),
  airquality = spectra(read.csv("examples/data/airquality.csv")[, 1:4]),
  bfi = spectra(read.csv("examples/data/bfi.csv")[, 2:26])
))

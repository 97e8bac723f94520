# Maximum-likelihood means and covariances of real tables with gaps.

saturated <- function(table) {
  fit <- lavaan::lavCor(
    table,
    missing = "ml", output = "fit", meanstructure = TRUE, se = "none", test = "none",
    em.h1.tol = 1e-12, em.h1.iter.max = 10000
  )
  found <- lavaan::lavInspect(fit, "h1")
  list(
    mean = as.vector(found$mean),
    covariance = unname(unclass(found$cov)),
    n = lavaan::lavInspect(fit, "nobs")
  )
}
bfi <- read.csv("examples/data/bfi.csv")
write_values("stats/r_incomplete.json", list(
  origin = origin(
    "the saturated model of airquality, and of bfi's A1 to C5 and education", "lavaan"
  ),
  airquality = saturated(read.csv("examples/data/airquality.csv")),
  bfi = saturated(bfi[, c(2:11, 28)])
))

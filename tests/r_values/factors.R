# Factors of survey data with gaps, by psych and lavaan.

items <- read.csv("examples/data/bfi.csv")[, 2:26]

by_psych <- function(data, m, method, ...) {
  fit <- psych::fa(data, m, fm = method, rotate = "oblimin", min.err = 1e-12, max.iter = 1e4, ...)
  list(
    loadings = round(unname(unclass(fit$loadings)), 6),
    factor_correlation = round(unname(fit$Phi), 6),
    chi2 = fit$STATISTIC, rmsea = unname(fit$RMSEA[1:3]), tli = fit$TLI, bic = fit$BIC
  )
}
on_items <- function(correlations) {
  each(c("minres", "ml"), function(method) by_psych(correlations, 5, method, n.obs = nrow(items)))
}

by_lavaan <- function(data, m) {
  model <- paste(
    paste0('efa("all")*f', seq_len(m), collapse = " + "), "=~", paste(names(data), collapse = " + ")
  )
  fit <- lavaan::cfa(model, data, missing = "fiml", rotation = "none", se = "none")
  implied <- lavaan::fitted(fit)
  measures <- c("logl", "chisq", "df", "tli", "rmsea", "rmsea.ci.lower", "rmsea.ci.upper")
  c(as.list(lavaan::fitMeasures(fit, measures)), list(
    mean = round(as.vector(implied$mean), 6),
    uniquenesses = round(unname(diag(lavaan::lavInspect(fit, "est")$theta)), 6),
    loadings = round(unname(unclass(lavaan::lavInspect(fit, "est")$lambda)), 6)
  ))
}
# Three cells in ten, by a rule that the tests repeat.
thinned <- as.data.frame(wine)
thinned[(row(wine)^2 * 7 + row(wine) * col(wine) * 13 + col(wine)^2 * 29) %% 101 < 30] <- NA

write_values("decomposition/r_factors.json", list(
  origin = origin(paste("factors of bfi's 25 items, and of", WINE), c("psych", "lavaan")),
  pearson = on_items(cor(items, use = "pairwise")),
  spearman = on_items(cor(items, use = "pairwise", method = "spearman")),
  polychoric = on_items(psych::polychoric(items, correct = 0)$rho),
  wine = list(
    ml = by_psych(wine, 3, "ml")[-(1:2)],
    minres = by_psych(wine, 3, "minres")[-(1:2)],
    iterated = by_psych(wine, 3, "pa")[-(1:2)]
  ),
  full_information = list(bfi = by_lavaan(items, 5), wine = by_lavaan(thinned, 2))
))

# Mixtures, factors and trees of iris and wine.

suppressPackageStartupMessages(library(mclust))  # me() finds its models on the search path

tree <- function(method) {
  fit <- hclust(dist(wine), method)
  list(heights = fit$height, cophenetic_r = cor(cophenetic(fit), dist(wine)))
}
write_values("cluster/hierarchy/r_trees.json", c(
  origin = origin(paste("hclust on", WINE)),
  each(c("single", "complete", "average", "mcquitty", "ward.D2"), tree)
))


inertia <- function(algorithm) {
  kmeans(wine, wine[1:8, ], iter.max = 100, algorithm = algorithm)$tot.withinss
}
write_values("cluster/kmeans/r_kmeans.json", list(
  origin = origin(paste0("kmeans on ", WINE, ", from the first eight rows as centres")),
  inertia = list(lloyd = inertia("Lloyd"), macqueen = inertia("MacQueen"))
))


# The optimisers run far beyond their default tolerances, which leave errors of 1e-4.
correlation <- cor(wine)
ml <- factanal(wine, 3, rotation = "none", control = list(opt = list(factr = 100, maxit = 1000)))
unrotated <- unclass(ml$loadings)
by_varimax <- unclass(varimax(unrotated, eps = 1e-14)$loadings)
by_promax <- promax(by_varimax, m = 4)
by_oblimin <- GPArotation::oblimin(unrotated, normalize = FALSE, eps = 1e-7)
communalities <- function(fit) list(communalities = unname(fit$communality))
by_psych <- function(method, ...) psych::fa(correlation, 3, fm = method, rotate = "none", ...)
write_values("decomposition/r_wine.json", list(
  origin = origin(paste("components, factors and rotations of", WINE), c("psych", "GPArotation")),
  pca_sdev = prcomp(wine)$sdev,
  n_factors = 3,
  n_samples = nrow(wine),
  ml = list(
    uniquenesses = ml$uniquenesses, loadings = unrotated, chi2 = ml$STATISTIC, dof = ml$dof
  ),
  ml_varimax_kaiser = by_varimax,
  ml_promax = list(
    loadings = unclass(by_promax$loadings), factor_correlation = solve(crossprod(by_promax$rotmat))
  ),
  ml_oblimin_no_kaiser = list(
    loadings = unclass(by_oblimin$loadings), factor_correlation = by_oblimin$Phi
  ),
  principal = communalities(psych::principal(correlation, 3, rotate = "none")),
  iterated = communalities(by_psych("pa", min.err = 1e-12, max.iter = 10000)),
  minres = communalities(by_psych("minres")),
  kmo = psych::KMO(correlation)$MSA,
  bartlett_chi2 = psych::cortest.bartlett(correlation, nrow(wine))$chisq
))


# The log-likelihood, the number of parameters and the mixing weights of each model.
mixtures <- function(X, classes) {
  each(mclust.options("emModelNames"), function(model) {
    control <- emControl(tol = c(1e-12, 1e-12))
    fit <- me(data = X, modelName = model, z = unmap(classes), control = control)
    list(round(fit$loglik, 6), nMclustParams(model, ncol(X), 3), round(fit$parameters$pro, 6))
  })
}
chosen <- Mclust(iris, G = 1:3, verbose = FALSE)
write_values("mixture/r_mixtures.json", list(
  origin = origin(paste("EM from the true classes of iris and of", WINE), "mclust"),
  iris = mixtures(iris, iris_table[, 5]),
  wine = mixtures(wine, wine_table[, 14]),
  # mclust's BIC has the other sign.
  best_for_iris = list(covariance = chosen$modelName, k = chosen$G, bic = round(-chosen$bic, 6))
))

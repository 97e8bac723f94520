# Mixtures with mclust's prior and with its noise component, by EM from a given partition.

suppressPackageStartupMessages(library(mclust))

WITH_PRIOR <- c("EII", "VII", "EEI", "VEI", "EVI", "VVI", "EEE", "EEV", "VEV", "VVV")
control <- emControl(tol = c(1e-13, 1e-13))

# Of each component, the first two columns stand for the means and the covariance matrix.
figures <- function(X, z, model, k, ...) {
  fit <- me(data = X, modelName = model, z = z, control = control, ...)
  X <- as.matrix(X)
  shown <- seq_len(min(2, ncol(X)))
  variance <- fit$parameters$variance
  sigma <- if (ncol(X) == 1) array(variance$sigmasq, c(1, 1, k)) else variance$sigma
  list(
    log_likelihood = fit$loglik,
    bic = -bic(model, fit$loglik, nrow(X), ncol(X), k, noise = ncol(z) > k),
    weights = signif(fit$parameters$pro, 7),
    means = signif(c(matrix(fit$parameters$mean, ncol = k)[shown, ]), 7),
    covariances = signif(c(sigma[shown, shown, ]), 7)
  )
}

with_prior <- function(X, classes, models) {
  z <- unmap(classes)
  each(models, function(model) figures(X, z, model, ncol(z), prior = priorControl()))
}

# Iris and 15 rows on a lattice around it, which start as the noise.
outliers <- sweep(outer(1:15, c(3, 5, 7, 11)) %% 17 / 2, 2, c(2, -1, 0, -3), "+")
noisy <- rbind(iris, outliers)
with_noise <- function(models, ...) {
  z <- unmap(c(iris_table[, 5], rep(3, 15)))
  volume <- prod(apply(noisy, 2, function(column) diff(range(column))))
  each(models, function(model) figures(noisy, z, model, 3, Vinv = 1 / volume, ...))
}

few <- c(1:4, 60:63, 131:134)
write_values("mixture/r_mixture_options.json", list(
  origin = origin(paste("me() from the true classes of iris and of", WINE), "mclust"),
  iris = with_prior(iris, iris_table[, 5], WITH_PRIOR),
  wine = with_prior(wine, wine_table[, 14], WITH_PRIOR),
  petal_length = with_prior(iris[, 3], iris_table[, 5], c("E", "V")),
  few_wines = with_prior(wine[few, ], wine_table[few, 14], c("VVI", "EEE", "VVV")),
  one_component = -mclustBIC(iris, 1, WITH_PRIOR, prior = priorControl(), verbose = FALSE)[1, ],
  noise = with_noise(c(WITH_PRIOR, "VEE", "EVV")),
  noise_and_prior = with_noise(WITH_PRIOR, prior = priorControl())
))

# Spearman's and polychoric correlations, and the checks before a factor analysis, on a real survey.

survey <- read.csv("examples/data/bfi.csv")
items <- survey[, 2:26]
mixed <- survey[, c("A1", "C2", "E3", "N4", "O5", "gender", "education")]
upper <- function(R) unclass(R)[upper.tri(R)]
by_lavaan <- function(X) {
  lavaan::lavCor(X, ordered = names(X), missing = "pairwise", se = "none", output = "cor")
}
by_psych <- function(X, ...) psych::polychoric(X, smooth = FALSE, progress = FALSE, ...)$rho

rows_of <- function(table) {
  cells <- which(table > 0, arr.ind = TRUE)
  as.data.frame(cells[rep(seq_len(nrow(cells)), table[cells]), ], row.names = NA)
}
sparse <- function(table) {
  X <- rows_of(table)
  list(
    table = table,
    lavaan = by_lavaan(X)[1, 2],
    psych_uncorrected = by_psych(X, correct = 0)[1, 2],
    psych = by_psych(X)[1, 2]
  )
}
polychoric <- by_psych(items)
write_values("stats/r_ordinal.json", list(
  origin = origin(
    "bfi with its gaps (upper triangles, column by column), and sparse tables", c("psych", "lavaan")
  ),
  spearman = upper(cor(survey[, c(names(mixed), "age")], method = "spearman", use = "pairwise")),
  polychoric_psych = round(upper(polychoric), 6),
  polychoric_lavaan = upper(by_lavaan(mixed)),
  sparse = list(
    sparse(rbind(c(12, 4, 0, 0), c(5, 14, 3, 0), c(0, 6, 9, 2), c(0, 0, 1, 4))),
    sparse(rbind(c(0, 2, 9), c(3, 11, 4), c(8, 1, 0)))
  ),
  empty_corner = sparse(rbind(c(40, 10), c(0, 50)))
))


checks <- function(R, n) {
  adequacy <- psych::KMO(R)
  list(
    kmo = adequacy$MSA, per_variable = unname(adequacy$MSAi),
    chi2 = psych::cortest.bartlett(R, n)$chisq
  )
}
set.seed(1)
invisible(capture.output(horn <- psych::fa.parallel(items, plot = FALSE)))
write_values("decomposition/r_bfi_checks.json", list(
  origin = origin("KMO, cortest.bartlett and fa.parallel on the 25 items of bfi", "psych"),
  pairwise = checks(items, NULL),
  drop = checks(na.omit(items), NULL),
  spearman = checks(cor(items, method = "spearman", use = "pairwise"), nrow(items)),
  polychoric = checks(polychoric, nrow(items)),
  components = list(count = horn$ncomp, eigenvalues = horn$pc.values),
  factors = list(count = horn$nfact, eigenvalues = horn$fa.values)
))

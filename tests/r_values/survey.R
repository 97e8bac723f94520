# The figures of docs/survey.md: lavaan's factors and scores, psych's checks, and R's k-means.

items <- read.csv("examples/data/bfi.csv")[, 2:26]
plain <- function(x) round(unname(unclass(x)), 6)

set.seed(1)
factors <- paste0('efa("all")*f', 1:5, collapse = " + ")
fit <- lavaan::cfa(
  paste(factors, "=~", paste(names(items), collapse = " + ")), items,
  missing = "fiml", rotation = "oblimin", rotation.args = list(rstarts = 5), se = "none"
)
standard <- lavaan::lavInspect(fit, "std")
scores <- lavaan::lavPredict(fit)
R <- cov2cor(lavaan::lavInspect(fit, "h1")$cov)
segments <- kmeans(scores, 3, nstart = 100, iter.max = 100)
by_psych <- psych::fa(items, 5)

write_values("cli/r_survey.json", list(
  origin = origin("five factors of bfi's items, and k-means of their scores", c("psych", "lavaan")),
  kmo = psych::KMO(R)$MSA,
  bartlett_chi2 = psych::cortest.bartlett(R, nrow(items))$chisq,
  fit = as.list(lavaan::fitMeasures(fit, c("chisq", "rmsea", "tli"))),
  loadings = plain(standard$lambda),
  factor_correlation = plain(standard$psi),
  first_scores = plain(scores[1:40, ]),
  inertia = segments$tot.withinss,
  sizes = segments$size,
  centers = plain(segments$centers),
  pairwise = list(
    loadings = plain(by_psych$loadings), kmo = psych::KMO(items)$MSA,
    rmsea = unname(by_psych$RMSEA[1]), tli = by_psych$TLI, bic = by_psych$BIC
  )
))

# Write the values from R that the tests expect. Run it with `make r-values`, which passes the
# folder of scikit-learn's data sets. Further arguments name the scripts of r_values/ to run.

read_data <- function(name) {
  table <- read.csv(file.path(commandArgs(TRUE)[1], name), header = FALSE, skip = 1)
  unname(as.matrix(table))
}
iris_table <- read_data("iris.csv")
wine_table <- read_data("wine_data.csv")
iris <- iris_table[, 1:4]
wine <- scale(wine_table[, 1:13])
WINE <- "scikit-learn's wine data, standardised with the divisor n - 1"

origin <- function(what, packages = character()) {
  versions <- vapply(packages, function(name) paste(name, packageVersion(name)), "")
  paste0(paste(c(paste("R", getRversion()), versions), collapse = ", "), ": ", what)
}

# One line for each entry, so that a change shows where it is.
write_values <- function(path, values) {
  encode <- function(value) jsonlite::toJSON(value, auto_unbox = TRUE, digits = 10)
  lines <- sprintf(' "%s": %s', names(values), vapply(values, encode, ""))
  writeLines(c("{", paste(lines, collapse = ",\n"), "}"), file.path("tests", path))
}

each <- function(names, compute) sapply(names, compute, simplify = FALSE)

scripts <- commandArgs(TRUE)[-1]
for (script in if (length(scripts)) scripts else list.files("tests/r_values")) {
  source(file.path("tests/r_values", script), local = new.env())
}

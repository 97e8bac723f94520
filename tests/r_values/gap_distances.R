# Distances, trees and silhouettes of airquality, which has gaps.

air <- as.matrix(read.csv("examples/data/airquality.csv")[, 1:4])
few <- air[c(1:11, 25:27), ]
tree <- function(method) hclust(dist(scale(air)), method)$height
groups <- cutree(hclust(dist(air), "ward.D2"), 3)

write_values("distance/r_gaps.json", list(
  origin = origin("dist, hclust and silhouette on four columns of airquality", "cluster"),
  rows = c(1:11, 25:27) - 1,
  euclidean = c(dist(few)),
  manhattan = c(dist(few, "manhattan")),
  chebyshev = c(dist(few, "maximum")),
  minkowski = c(dist(few, "minkowski", p = 3)),
  jaccard = c(dist(sweep(few, 2, c(20, 150, 10, 62)) > 0, "binary")),
  scaled_heights = each(c("single", "complete", "average", "ward.D2"), function(x) tail(tree(x), 20)),
  groups = unname(groups),
  silhouette = mean(cluster::silhouette(groups, dist(air))[, "sil_width"])
))

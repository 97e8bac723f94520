"""k-means with bounds on the sizes of the clusters."""

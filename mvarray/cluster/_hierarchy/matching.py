"""Match a finished tree with the data that it was built from."""

from mvarray._types import Data
from mvarray.cluster._hierarchy.objects import Objects, as_objects, check_pairs
from mvarray.cluster._hierarchy.tree import Forest
from mvarray.data._checks.convert import as_companion
from mvarray.distance._metrics import MetricChoice


def as_leaves(forest: Forest, X: Data, name: str, choice: MetricChoice) -> list[Objects]:
    """The objects of each tree. One data set can serve a batch of trees."""
    trees, batch_shape, like = forest
    problems, data_batch = as_objects(X, choice)
    as_companion(problems[0].like, name, like, "Z")
    if problems[0].count != trees[0].n_leaves or data_batch not in ((), batch_shape):
        raise ValueError(
            f"Z has {trees[0].n_leaves} leaves and the batch shape {batch_shape}, but the data "
            f"have {problems[0].count} objects and {data_batch}. Pass the data that Z came from."
        )
    check_pairs(problems, data_batch)
    return problems if data_batch else problems * len(trees)

"""Random draws happen on the host, so that a seed means the same on every backend."""

import numpy as np

from mvarray._options import check_count
from mvarray._types import RandomState


def host_generator(random_state: RandomState) -> np.random.Generator:
    """As in scikit-learn, None draws from NumPy's global state, and an instance is advanced."""
    if isinstance(random_state, np.random.Generator):
        return random_state
    if random_state is None or isinstance(random_state, np.random.RandomState):
        source = np.random if random_state is None else random_state
        return np.random.default_rng(source.randint(2**31 - 1, size=4))
    return np.random.default_rng(check_count("random_state", random_state, least=0))

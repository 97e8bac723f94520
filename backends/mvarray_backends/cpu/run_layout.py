"""The tables that the kernel of runs of merges shares with its caller."""

ROUNDS_RUN, CHAIN_RUN, CLOSEST_RUN = range(3)
# The entries of ``counts``, of which the kernel changes all but the first three.
KIND, METHOD, PAIR_WORK = range(3)
COUNT, N_USED, CAPACITY, CHAIN_LENGTH, N_PAIRS, CREDIT, MERGES_LEFT = range(3, 10)

# A float32 panel has a line for each column of its centres, and then these two. The number of a
# retired slot is infinite.
SHARE, SLOT = -2, -1
PANEL_SLOTS = 16

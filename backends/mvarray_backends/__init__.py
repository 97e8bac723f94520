"""The primitives behind mvarray. Nothing in this package is public.

``portable`` defines every primitive in standard array operations. ``cpu`` and ``gpu`` hold compiled
kernels under the same module and function names. Each array library in ``libraries.py`` has a
folder with its adapter, and with any primitives that its own calls do faster.

Work is cut up in these units:

block
    The rows that a source hands over at once, or the part of a result that is kept at once.
chunk
    The part of a block that is one task for a CPU thread.
tile
    The part of a block or chunk that is computed at once, sized for a cache or a memory budget.
panel
    As many points as a vector has lanes, stored column by column for a product kernel.
accumulator
    One of several partial sums. Each takes fixed chunks, so no bit depends on the threads.
span
    The slice that selects any of these.
"""

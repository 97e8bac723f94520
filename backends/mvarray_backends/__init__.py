"""The primitives behind mvarray. Nothing in this package is public.

``portable`` declares every primitive in standard array operations. ``cpu``, ``torch``,
``triton`` and ``cupy`` hold faster versions under the same module and function names.
"""

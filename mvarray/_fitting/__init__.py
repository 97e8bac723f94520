"""What iterative fits share. An algorithm is a ``method``, and the ``driver`` runs it."""

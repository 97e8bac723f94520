"""Every primitive in standard operations alone. Calling one dispatches to the best version."""

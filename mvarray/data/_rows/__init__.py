"""Data as blocks of rows: ``protocol``, and one file for each place that rows can be in."""

"""Rows that nearly repeat an earlier row."""

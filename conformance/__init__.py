"""scikit-learn's and SciPy's own tests, run from the installed packages on mvarray's names."""

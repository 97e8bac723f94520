"""The data files of the command line. Errors leave the file's name to ``read_dataset``."""

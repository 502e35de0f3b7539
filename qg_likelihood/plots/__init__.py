"""Figures. Only the command line imports this package, and with it matplotlib."""

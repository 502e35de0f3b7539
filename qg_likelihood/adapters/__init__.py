"""MontePython and CosmoSIS. Each adapter only passes options and parameters along."""

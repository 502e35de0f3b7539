"""The files of binned correlation functions, and how their rows find a field's bins."""

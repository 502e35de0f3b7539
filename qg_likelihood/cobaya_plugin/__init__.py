"""The Cobaya components, with their default options and citations."""

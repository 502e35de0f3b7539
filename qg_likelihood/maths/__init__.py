"""Mathematics on plain arrays, free of fields, files and samplers."""

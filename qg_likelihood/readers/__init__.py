"""Users' files. `table` reads any of them; the others say what the numbers mean."""

"""Files, limits, options, threads and ranks. Nothing here knows what ξ is."""

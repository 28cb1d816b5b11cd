"""Banks learnt from measured shots, and an honest account of what they gain."""

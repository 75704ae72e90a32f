"""Error laws: how each is undone, drawn, and how far it may be wrong."""

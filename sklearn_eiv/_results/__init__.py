"""Layer 4: frozen results, and the tables and plots that show them."""

"""What to refuse, what to warn of, and what to note, in the data and in a fit."""

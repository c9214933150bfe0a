"""One generator of states for each theorem."""

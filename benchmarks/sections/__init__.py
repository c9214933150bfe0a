"""The benchmark's sections. Each has `tables(plan)`."""

"""How far an answer lies from the solution of the continuous problem."""

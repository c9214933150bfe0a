"""The sure path: Newton's method with sparse factorisations, for what multigrid does not solve.

It needs only an operator's value and Jacobian, the bounds, and a positive weight for each unknown.
Start reading at `attempts.py`.
"""

"""The finite element problem: its data, matrices and energies, the H1 space, Q and T."""

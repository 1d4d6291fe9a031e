"""The matrices of a free-fermion chain, their eigenvalues and modes, and closed forms."""

"""A backend of one's own: SciPy's LU with its default settings."""

from scipy.sparse.linalg import splu

import largegap as lg


class PlainLU:
    def __init__(self, pencil):
        self.pencil = pencil

    def factorize(self, shift):
        return Factors(splu((shift * self.pencil.E - self.pencil.A).tocsc()))


class Factors:
    def __init__(self, lu):
        self.lu, self.nbytes = lu, 12 * lu.nnz

    def solve(self, rhs, transpose=False):
        return self.lu.solve(rhs, "T" if transpose else "N")


lg.solvers.check_backend(PlainLU)
print(lg.reduce(lg.problems.convection_diffusion(50), 8, solver=PlainLU))

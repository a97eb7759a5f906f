"""PETSc objects for models that each rank first builds whole."""

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI
from petsc4py import PETSc

import largegap as lg
from largegap.solvers.constraints import saddle_point_pencil

WORLD = MPI.COMM_WORLD


def share(n, idle=None):
    """Return this rank's rows. The rank ``idle`` owns none."""
    weights = [(rank + 1) * (rank != idle) for rank in range(WORLD.size)]
    edges = np.round(n * np.cumsum([0, *weights]) / sum(weights)).astype(int)
    return slice(*edges[WORLD.rank : WORLD.rank + 2])


def mat(matrix, idle=None):
    matrix = sp.csr_array(matrix)
    rows, columns = (share(n, idle) for n in matrix.shape)
    own = matrix[rows].sorted_indices()
    sizes = [
        (part.stop - part.start, n) for part, n in zip((rows, columns), matrix.shape, strict=True)
    ]
    indices = (part.astype(PETSc.IntType) for part in (own.indptr, own.indices))
    return PETSc.Mat().createAIJ(sizes, csr=(*indices, own.data.astype(PETSc.ScalarType)))


def vecs(columns, idle=None):
    own = np.asarray(columns[share(len(columns), idle)], PETSc.ScalarType)
    return [PETSc.Vec().createWithArray(x.copy(), (len(x), len(columns))) for x in own.T]


def whole(matrix):
    return np.vstack(WORLD.allgather(np.array(matrix.getDenseArray())))


def mixed(system):
    """Return a model with a constraint as one pencil."""
    pencil = saddle_point_pencil(system.A, system.E, system.J)
    extra = 0, pencil.constraints
    return lg.System(
        pencil.A, np.pad(system.B, (extra, (0, 0))), np.pad(system.C, ((0, 0), extra)), pencil.E
    )


def spread(system, idle=None, wrap=lambda matrix: matrix, prefix=None):
    A, E = (None if M is None else wrap(mat(M, idle)) for M in (system.A, system.E))
    B, C = vecs(system.B, idle), vecs(system.C.T, idle)
    return lg.interop.from_petsc(A, B, C, E, system.D, options_prefix=prefix)


class Products:
    """``before`` and ``after`` are called around each product, with the count so far."""

    def __init__(self, matrix, before=id, after=id):
        self.matrix, self.before, self.after, self.count = matrix, before, after, 0

    def mult(self, _, x, y):
        self.count += 1
        self.before(self.count)
        self.matrix.mult(x, y)
        self.after(self.count)

    def multTranspose(self, _, x, y):
        self.matrix.multTranspose(x, y)


def shell(matrix, **hooks):
    return PETSc.Mat().createPython(matrix.getSizes(), Products(matrix, **hooks)).setUp()


def set_options(prefix, **options):
    for name, value in options.items():
        PETSc.Options(prefix)[name] = value
    return prefix


def assert_shared(*arrays):
    """Each rank has the very same numbers."""
    assert len(set(WORLD.allgather(b"".join(np.asarray(X).tobytes() for X in arrays)))) == 1

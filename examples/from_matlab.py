"""Reduce a MATLAB file: ``python from_matlab.py [MODEL.mat]``."""

import sys

import scipy.io

import largegap as lg

if len(sys.argv) > 1:
    system = lg.load(sys.argv[1])
else:
    # Stand in for a user's file, with a struct and names of its own.
    plate = lg.problems.reaction_diffusion(40)
    scipy.io.savemat(
        "plate.mat", {"plate": {"jac": plate.A, "mass": plate.E, "B": plate.B, "C": plate.C}}
    )
    system = lg.load("plate.mat", names={"A": "jac", "E": "mass"})

result = lg.reduce(system, 8)
print(system, result, sep="\n")
lg.save("rom.mat", result.rom)  # In MATLAB: load rom.mat; sys = ss(A, B, C, D)

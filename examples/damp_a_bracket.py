"""From a 3D steel part to a controller that damps its first modes. Writes bracket.png."""

import matplotlib.pyplot as plt
import numpy as np

import largegap as lg

result = lg.reduce(lg.problems.bracket(refinement=0.7), 20)
design = lg.design_controller(result)
print(result, design.verdict, sep="\n")

frequencies = np.geomspace(1e3, 4e4, 3000)
G, K = (lg.frequency_response(model, frequencies) for model in (result.rom, design.controller))
held = np.linalg.solve(np.eye(2) - G @ K, G)
for response, label in (G, "alone"), (held, "with the controller"):
    plt.loglog(frequencies / (2 * np.pi), np.linalg.norm(response, 2, axis=(1, 2)), label=label)
plt.gca().set(xlabel="frequency (Hz)", ylabel="compliance (mm / kN)")
plt.legend()
plt.savefig("bracket.png", dpi=130)

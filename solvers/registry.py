from .superlu import SuperLU
def resolve(b):
    return SuperLU() if isinstance(b,str) else b

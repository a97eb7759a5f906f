from largegap import _checkout
from largegap.system import System
from largegap.methods import *

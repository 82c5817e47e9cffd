from deviopt.errors import *
from deviopt.functions import *
from deviopt.memory import reuse_memory
from deviopt.operators import *
from deviopt.problems import *
from deviopt.solvers import *

"""PyTorch's switches belong to the whole process, so each case has a process of its own."""

import pytest
from helpers import python

pytestmark = pytest.mark.slow
PRELUDE = """
import threading, torch, deviopt as dv
from deviopt.runtime.precision import full_precision, users_precision
b, gpu = torch.backends, torch.device("cuda")

def state():
    found = [s.fp32_precision for s in (b.cuda.matmul, b.mkldnn.matmul, b.cudnn.conv, b.cudnn.rnn)]
    for read in torch.get_float32_matmul_precision, lambda: b.cudnn.allow_tf32:
        try:
            found.append(read())
        except RuntimeError:
            found.append("raises")
    return found
"""


@pytest.mark.parametrize(
    "setting", ["pass", "torch.set_float32_matmul_precision('medium')", "b.fp32_precision = 'tf32'"]
)
def test_the_switches_stay_readable_and_come_back(setting):
    script = f"""
{setting}
before = state()
with full_precision(gpu):
    assert not {{"tf32", "bf16", "raises"}} & set(state()), state()
    with users_precision():
        assert state() == before
assert state() == before
b.fp32_precision = "ieee"
print(b.cuda.matmul.fp32_precision)
b.fp32_precision, b.cudnn.allow_tf32 = "none", True
with full_precision(gpu), b.cudnn.flags(enabled=True):
    pass
"""
    assert python(PRELUDE + script) == ("tf32\n" if "medium" in setting else "ieee\n")


def test_one_thread_does_not_switch_them_on_for_another():
    script = """
entered, left = threading.Event(), threading.Event()

def other():
    with full_precision(gpu):
        entered.set()
        left.wait()
        print(b.cudnn.conv.fp32_precision)

with full_precision(gpu):
    (thread := threading.Thread(target=other)).start()
    entered.wait()
left.set()
thread.join()
print(b.cudnn.conv.fp32_precision)
"""
    assert python(PRELUDE + script) == "ieee\ntf32\n"


def test_an_operator_keeps_its_digits_on_a_cpu_with_bfloat16():
    script = """
torch.set_float32_matmul_precision("medium")
seen = []
A = dv.as_operator(lambda x: seen.append(b.mkldnn.matmul.fp32_precision) or 2 * x, input_shape=(4,))
seen.clear(), A(torch.ones(4))
matrix, x = torch.randn(300, 300), torch.randn(64, 300)
error = dv.MatrixOperator(matrix)(x) - x.double() @ matrix.double().T
print(set(seen), float(error.abs().max()) < 1e-3)
"""
    assert python(PRELUDE + script) == "{'ieee'} True\n"

import pytest
import torch

import deviopt as dv


def of_size(size):
    return lambda seed: dv.Problem(dv.Term(dv.LeastSquares(torch.rand(size)), dv.Identity((size,))))


MIXED = dv.MixedFamily([of_size(2), of_size(3)], shares=[3, 1])


def test_it_draws_by_the_shares():
    assert 125 < [MIXED(seed).shape for seed in range(200)].count((2,)) < 175


def test_a_pool_holds_so_many_problems():
    batches = MIXED.batches(pool=5)
    assert len({tuple(MIXED.training_problem(batches[n]).y.tolist()) for n in range(20)}) == 5


def test_the_held_out_problems_take_turns():
    makers = MIXED.held_out("test", 3)
    assert [make(torch.device("cpu")).problem.shape for make in makers] == [(2,), (3,), (2,)]


@pytest.mark.parametrize("given", [([],), ([of_size(2)], [1, 2]), ([of_size(2)], [0])])
def test_bad_shares_are_refused(given):
    with pytest.raises(dv.InputError, match="share"):
        dv.MixedFamily(*given)

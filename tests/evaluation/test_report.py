import csv
import json

import numpy as np
import pytest
import torch
from helpers import cvxpy_optimum, small_problem
from skimage.metrics import peak_signal_noise_ratio

import deviopt as dv
from deviopt.evaluation.race import Case, race
from deviopt.evaluation.reference import ReferenceRun
from deviopt.evaluation.report import write_report
from deviopt.evaluation.results import Results, Run
from deviopt.evaluation.summary import summarise
from deviopt.io.images.quality import psnr


@pytest.mark.filterwarnings("ignore:Level value")
@pytest.mark.parametrize("kind", ["huber_tv", "wavelet", "nonnegative"])
def test_the_reference_is_as_accurate_as_it_says(kind):
    problem = small_problem(kind, size=8)
    optimum, _ = cvxpy_optimum(kind, problem)
    reference, hasty = ReferenceRun()(problem), ReferenceRun(iterations=3)(problem)
    assert abs(reference.value - optimum) <= reference.accuracy + 1e-7 * optimum < 1e-5 * optimum
    assert hasty.accuracy > 100 * reference.accuracy


def test_psnr_is_scikit_images():
    truth, image = torch.rand(2, 9, 9).double()
    expected = peak_signal_noise_ratio(
        truth.numpy(), image.numpy(), data_range=np.ptp(truth.numpy())
    )
    assert psnr(image, truth) == pytest.approx(expected)


def test_a_summary_counts_costs_up_to_the_target():
    quick = Run("g", 0, "s", 10, 0, [20, 10.5, 10.0], [0, 2, 4], [0, 1, 2], rejections=[1, 2])
    slow = Run("g", 1, "s", 10, 0, [20, 12, 13, 12], [0, 2, 4, 6], [0, 1, 2, 3], rejections=[])
    row = summarise([quick, slow], target_gap=0.1)
    assert (row.reached, row.mean_calls, row.worst_seconds, row.rejections) == (1, 4, 3, 0.5)
    assert (row.mean_gap, row.worst_gap, row.largest_rise) == ({3: 1}, {3: 2}, 0.1)


def test_a_diverging_solver_is_shown_as_such_and_labels_stay_text(tmp_path):
    with pytest.warns(dv.NoGuaranteeWarning):
        wild = dv.DeviationGradient(bounded=False, network=torch.nn.Conv2d(4, 1, 1))
    torch.nn.init.constant_(wild.network.weight, -1e4)
    label = "=1+1 <b>$x^{$</b>"
    case = Case(0, small_problem("huber_tv", dtype=torch.float32), torch.rand(16, 16))
    results = race([case], {label: wild, "nesterov": dv.Nesterov()}, 30, group="<u>")
    page = write_report(results, tmp_path).read_text(encoding="utf-8")

    assert [run.diverged for run in results.runs] == [True, False]
    assert "diverged on 1 of 1" in page
    assert "<b>" not in page
    assert "<u>" not in page
    assert "http" not in page.replace("base64,", " ").split("<body>")[0]
    with (tmp_path / "summary.csv").open(encoding="utf-8") as file:
        assert [row["solver"] for row in csv.DictReader(file)] == [f"'{label}", "nesterov"]
    json.loads((tmp_path / "results.json").read_text(), parse_constant=pytest.fail)
    loaded = Results.load(tmp_path / "results.json")
    assert loaded.runs[1] == results.runs[1]
    assert write_report(loaded, tmp_path / "again").read_text(encoding="utf-8") == page
    with pytest.raises(dv.InputError, match="exists"):
        write_report(results, tmp_path)

"""What happens when all jobs of a multirun have ended."""

from pathlib import Path
from typing import Any

from hydra.experimental.callback import Callback
from omegaconf import DictConfig


class OneReport(Callback):
    """Merge the jobs' results, be they shards or variants, into one report."""

    def on_multirun_end(self, config: DictConfig, **_: Any) -> None:
        from deviopt.cli.evaluate import publish
        from deviopt.evaluation.results import Results

        folder = Path(config.hydra.sweep.dir)
        files = sorted(folder.glob("*/results.json"), key=lambda f: f.parent.name.zfill(9))
        if not files:
            return
        results = Results.merge(map(Results.load, files))
        if (folder / "results.json").exists() and not config.overwrite:
            earlier = Results.load(folder / "results.json").runs
            if any(run not in results.runs for run in earlier):
                print(f"{folder} holds another report, which is kept. Each job has its own.")
                return
        publish(results, folder, config.evaluation.target_gap)

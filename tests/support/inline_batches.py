"""Run a batch's jobs in the test's own process, for tests that are not about Dask."""

import contextlib
import pickle

from bayesecg.cli import cluster


def run_inline(monkeypatch):
    """Jobs and outcomes are still pickled, as they are on their way to and from a worker."""

    def outcomes(_, work, jobs):
        for name, job in jobs.items():
            yield name, pickle.loads(pickle.dumps(work(pickle.loads(pickle.dumps(job)))))

    monkeypatch.setattr(cluster, "client", lambda *_: contextlib.nullcontext())
    monkeypatch.setattr(cluster, "outcomes", outcomes)

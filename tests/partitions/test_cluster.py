"""A real cluster of worker processes, on loopback."""

import os

import pytest

from linmod import OLS
from tests.partitions.partitioning import assert_same_fit, split
from tests.support import close, random_frame


@pytest.mark.filterwarnings("ignore::ResourceWarning")
def test_a_fit_survives_the_loss_of_a_worker(tmp_path):
    import dask.dataframe
    from distributed import Client, LocalCluster

    data = random_frame(0, 400).sort_values("a")
    parts, reads = split(data, 3), tmp_path / "reads"

    def read(number):
        """The second reading of the last partition, which is the one that reduces it, is fatal."""
        if number == len(parts) - 1:
            with reads.open("a") as log:
                log.write(f"{os.getpid()}\n")
            if len(reads.read_text().split()) == 2:
                os._exit(1)
        return parts[number]

    names = {"soft": lambda values: values / (1 + abs(values))}
    formula, robust = (
        "y ~ soft(x) + poly(z, 2) + a",
        {"cov_type": "cluster", "cov_kwds": {"groups": "g"}},
    )
    expected = OLS(formula, data, eval_env=names).fit(**robust)
    with (
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            local_directory=str(tmp_path),
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        ) as cluster,
        Client(cluster),
    ):
        frame = dask.dataframe.from_map(read, range(len(parts)), meta=data.iloc[:0])
        fit = OLS(formula, frame, eval_env=names).fit(**robust)
        residuals, predictions = fit.resid.compute(), expected.predict(frame).compute()
    readers = reads.read_text().split()
    assert str(os.getpid()) not in readers
    assert readers[1] not in readers[2:]
    assert_same_fit(fit, expected)
    close(residuals, expected.resid, atol=1e-12)
    close(predictions, expected.fittedvalues)

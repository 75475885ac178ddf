import os
import pickle
import signal
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial
from multiprocessing import get_context

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal

from mfgp_torch import InputError, ModelWarning
from mfgp_torch.ensemble import Ensemble, SimulationError, simulate, simulate_bifidelity
from mfgp_torch.problems import branin

SAMPLES = np.arange(24.0).reshape(12, 2)
EXPECTED = np.sin(SAMPLES)


class Recorder:
    """`np.sin`, with other results for some rows, and a list of the rows that it ran."""

    def __init__(self, special=None):
        self.special, self.rows = special or {}, []

    def __call__(self, sample):
        self.rows.append(row := int(sample[0]) // 2)
        result = self.special.get(row, np.sin(sample))
        if isinstance(result, BaseException):
            raise result
        return result


def test_rows_arrive_as_the_kind_of_array_that_was_passed():
    assert_allclose(simulate(torch.sin, torch.tensor(SAMPLES)), EXPECTED)
    draws = simulate(lambda seed: np.random.default_rng(seed).random(), [2**60 + 1, 2**60])
    assert draws.tolist() == [np.random.default_rng(2**60 + i).random() for i in (1, 0)]
    assert_array_equal(simulate(np.sin, SAMPLES, rows=[7, 2]), EXPECTED[[7, 2]])


def test_a_simulator_may_overwrite_its_input_and_reuse_its_output():
    samples, output = SAMPLES.copy(), np.empty(2)

    def careless(sample):
        output[:], sample[:] = np.sin(sample), 0
        return output

    assert_array_equal(simulate(careless, samples), EXPECTED)
    assert_array_equal(samples, SAMPLES)


def test_pools_keep_the_order():
    def later_rows_end_first(sample):
        time.sleep(0.001 * (24 - sample[0]))
        return np.sin(sample)

    with ThreadPoolExecutor(6) as pool:
        assert_array_equal(simulate(later_rows_end_first, SAMPLES, pool), EXPECTED)
    with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as pool:
        assert_array_equal(simulate(np.sin, SAMPLES, pool), EXPECTED)


@pytest.mark.parametrize(
    "result",
    [OSError("diverged"), [np.nan, np.nan], [1.0, np.nan], [np.inf, 0], [1, 2, 3], None, "text"],
    ids=str,
)
@pytest.mark.parametrize("threads", [False, True])
def test_a_failed_run_is_named_and_loses_no_other(tmp_path, result, threads):
    with ThreadPoolExecutor(2) as pool, pytest.raises(SimulationError, match="row 4:") as caught:
        simulate(Recorder({4: result}), SAMPLES, pool if threads else None, tmp_path)
    error = pickle.loads(pickle.dumps(caught.value))
    assert list(error.failures) == [4]
    assert_array_equal(error.members, np.where(SAMPLES // 2 == 4, np.nan, EXPECTED))
    repaired = Recorder()
    assert_array_equal(simulate(repaired, SAMPLES, cache=tmp_path), EXPECTED)
    assert repaired.rows == [4]


def test_a_mask_shared_by_all_runs_is_no_failure():
    assert simulate(lambda sample: [sample[0], np.nan], SAMPLES)[:, 1].isnan().all()


def test_an_interrupted_job_resumes_and_damaged_files_are_run_again(tmp_path):
    with pytest.raises(KeyboardInterrupt):
        simulate(Recorder({9: KeyboardInterrupt()}), SAMPLES, cache=tmp_path)
    damaged = tmp_path / "run-000002.npy"
    damaged.write_bytes(damaged.read_bytes()[:-4])
    resumed = Recorder()
    assert_array_equal(simulate(resumed, SAMPLES, cache=tmp_path), EXPECTED)
    assert resumed.rows == [2, 9, 10, 11]


def test_any_damaged_byte_is_noticed(tmp_path):
    simulate(Recorder(), SAMPLES, cache=tmp_path, rows=[1])
    path = tmp_path / "run-000001.npy"
    whole = path.read_bytes()
    assert_array_equal(np.load(path), EXPECTED[1])
    for at in [*range(12), 40, *range(120, len(whole))]:
        path.write_bytes(whole[:at] + bytes([whole[at] ^ 3]) + whole[at + 1 :])
        again = Recorder()
        assert_array_equal(simulate(again, SAMPLES, cache=tmp_path, rows=[1]), EXPECTED[1:2])
        assert again.rows == [1]


def test_a_cache_without_checksums_opens_and_grows(tmp_path):
    np.save(tmp_path / "samples.npy", SAMPLES[:3])
    for row in range(3):
        np.save(tmp_path / f"run-{row:06d}.npy", EXPECTED[row])
    for count, new in ((5, [3, 4]), (6, [5])):
        recorder = Recorder()
        assert_array_equal(simulate(recorder, SAMPLES[:count], cache=tmp_path), EXPECTED[:count])
        assert recorder.rows == new


def test_a_write_that_is_cut_short_leaves_no_run(tmp_path, monkeypatch):
    simulate(np.sin, SAMPLES, cache=tmp_path, rows=[0])

    def interrupt(descriptor):
        raise KeyboardInterrupt

    monkeypatch.setattr(os, "fsync", interrupt)
    with pytest.raises(KeyboardInterrupt):
        simulate(np.sin, SAMPLES, cache=tmp_path)
    assert sorted(os.listdir(tmp_path)) == ["run-000000.npy", "samples.npy"]


def test_a_cache_of_other_samples_is_refused(tmp_path):
    simulate(np.sin, SAMPLES, cache=tmp_path)
    with pytest.raises(InputError, match="row 3 differs"):
        simulate(np.sin, SAMPLES + 1e-12 * (SAMPLES == 7), cache=tmp_path)
    with pytest.raises(InputError, match="other samples"):
        simulate(np.sin, SAMPLES[:5], cache=tmp_path)
    (tmp_path / "samples.npy").unlink()
    with pytest.raises(InputError, match="missing"):
        simulate(np.sin, SAMPLES, cache=tmp_path)


@pytest.mark.parametrize(
    "change",
    [{"simulator": 3}, {"samples": []}, {"samples": [np.nan]}, {"executor": 4}, {"rows": [12]}],
    ids=str,
)
def test_bad_input(change):
    with pytest.raises(InputError, match=next(iter(change))):
        simulate(**{"simulator": np.sin, "samples": SAMPLES} | change)


@pytest.mark.statistical
def test_dask_cluster_with_a_worker_killed_midway(tmp_path):
    distributed = pytest.importorskip("distributed")
    marker, test_process = tmp_path / "killed", os.getpid()

    def dies_once(sample):
        if sample[0] == 12 and not marker.exists() and os.getpid() != test_process:
            marker.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return np.sin(sample)

    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    options["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(n_workers=2, **options) as cluster,
        cluster.get_client() as client,
    ):
        members = simulate(dies_once, SAMPLES, client, tmp_path / "runs")
        assert marker.exists()
        assert torch.equal(members, simulate(np.sin, SAMPLES))
        assert (
            len(simulate(lambda _: os.urandom(1)[0] + time.time(), [0] * 4, client).unique()) == 4
        )
        with pytest.raises(SimulationError, match="row 1: ZeroDivisionError"):
            simulate(lambda sample: 1 / float(sample), [1, 0, 2], client)


def test_the_bifidelity_workflow_reuses_its_costly_runs(tmp_path):
    parameters, points, calls = branin.samples(60), branin.grid(15), []

    def costly(sample):
        calls.append(sample)
        return branin.model(sample, points)

    cheap, build = partial(branin.model, X=branin.grid(9)), partial(Ensemble, points)
    run = partial(simulate_bifidelity, cheap, costly, parameters, build, cache=tmp_path)
    assert run(10).error is None
    result = run(21, spare=3)
    assert (len(calls), len(result.indices), result.ensemble.rank) == (24, 21, 21)
    worst = (result.ensemble.members_at(points) - branin.model(parameters, points)).abs().max()
    assert worst / 3 < result.error.delta_2 <= worst * (1 + 1e-9) < 0.2
    assert run(tolerance=1e-2, spare=2).error.relative < 0.05
    with pytest.warns(ModelWarning, match="Raise count"):
        run(2, spare=2)
    with pytest.raises(InputError, match="spare is 1"):
        run(5, spare=1)

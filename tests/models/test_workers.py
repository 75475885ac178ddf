import pickle
import threading

import pytest

from mfgp_torch import SparseCoKriging
from mfgp_torch.solvers.workers import Workers
from tests.models.builders import points
from tests.models.test_neighbours import local, rough_data
from tests.models.test_sparse import TEST, assert_same

pytestmark = pytest.mark.filterwarnings("ignore:The model has not been fitted")


def test_progress_bars(capsys):
    local(progress=True).predict(points(20_000, 5), 0)
    assert "Rows" in capsys.readouterr().err
    local().predict(TEST)
    assert not capsys.readouterr().err


@pytest.fixture
def client():
    distributed = pytest.importorskip("distributed")
    cluster = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with distributed.Client(host="127.0.0.1", protocol="tcp", processes=False, **cluster) as client:
        yield client


def executed(client):
    return list(client.run(lambda dask_worker: dask_worker.state.executed_count).values())


@pytest.mark.parametrize("size", [{"num_inducing": 200}, {"num_neighbours": 24, "refine": 2}])
def test_a_cluster_gives_the_local_result(client, size):
    X, Y = rough_data(12_000)
    options = {"fit_size": 300, "refine": 0, "average": False, **size}
    model = SparseCoKriging(X, Y, client=client, **options).fit()
    assert sum(executed(client)) > 2
    assert_same(model.predict(TEST), SparseCoKriging(X, Y, **options).fit().predict(TEST), 1e-6)
    assert pickle.loads(pickle.dumps(model))._solver.client is None


@pytest.mark.statistical
def test_a_prediction_survives_the_loss_of_a_worker(client):
    model, test = local(client=client), points(20_000, 5)
    model.predict(TEST)
    before, lost = sum(executed(client)), next(iter(client.cluster.workers.values()))

    def kill():
        while not lost.state.executing:
            stop.wait(0.002)
        client.sync(lost.close, executor_wait=False)

    stop, killer = threading.Event(), threading.Thread(target=kill, daemon=True)
    killer.start()
    found = model.predict(test, 0)
    killer.join(10)
    assert len(executed(client)) == 1 and executed(client)[0] > before / 2
    client.close()
    assert_same(found, model.predict(test, 0), 1e-12)
    assert not Workers(client).threads

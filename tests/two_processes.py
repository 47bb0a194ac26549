"""One of two processes that solve together. `test_devices.py` starts them."""

import sys

import jax
import numpy as np
from jax.experimental.sparse import BCOO

import jaxcon as jc


def main(address, index):
    jax.config.update("jax_disable_most_optimizations", True)
    jax.distributed.initialize(
        address, 2, index, coordinator_bind_address=address, cluster_detection_method="deactivate"
    )
    mesh, rng = jax.make_mesh((2,), ("hosts",)), np.random.default_rng(0)

    def shared_out(array):
        own = np.split(array, 2)[index]
        return jax.make_array_from_process_local_data(jax.NamedSharding(mesh, jax.P("hosts")), own)

    X, y, q = rng.normal(size=(4, 10, 3)), rng.normal(size=(4, 10)), rng.normal(size=(6, 3))
    with jax.set_mesh(mesh):
        batch = jc.solve_qp(jc.QP(np.eye(3), shared_out(q), x_lower=0))
        fit = jc.consensus(jc.prox.LeastSquares, np.zeros(3), (shared_out(X), shared_out(y)))
    (own,) = batch.x.addressable_shards
    np.testing.assert_allclose(own.data, np.maximum(-q, 0)[own.index], atol=1e-6)
    assert own.data.shape == (3, 3) and fit.ok
    np.testing.assert_allclose(fit.x, np.linalg.lstsq(X.reshape(40, 3), y.ravel())[0], atol=1e-3)

    places = np.stack([np.arange(40), rng.permutation(40)], axis=1)
    A = BCOO((shared_out(np.full(40, 2.0)), shared_out(places)), shape=(40, 40))
    twice = jax.jit(lambda qp, x: qp.A @ x)(jc.QP(None, y.ravel(), A=A, upper=1), y.ravel())
    np.testing.assert_allclose(twice, 2 * y.ravel()[places[:, 1]], rtol=1e-6)


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]))

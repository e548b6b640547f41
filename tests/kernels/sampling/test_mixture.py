import numpy as np

from mlsa_dist.kernels.sampling.mixture import place


def placed(normals, edges, laws, axes):
    normals, n = np.array(normals, np.float64), len(normals[0])
    place(normals, np.array(edges), np.array(laws), axes, (np.empty(n, np.int64), np.empty(n)))
    return normals[1:]


def test_each_component_has_its_mean_and_covariance_with_row_1_on_its_axis():
    axes = np.random.default_rng(0).standard_normal((4, 5))
    axes[2], axes[3] = -np.eye(5)[0], np.eye(5)[3]
    axes /= np.linalg.norm(axes, axis=1)[:, None]
    laws = [[2.0, 3.0, 1.0, 0.0], [0.5, 0.7, 1.0, 2.0], [1.1, 0.9, 1.0, 3.0]]
    for k, (axis, length, along, across) in enumerate(zip(axes, *laws, strict=True)):
        basis = np.vstack([np.full(6, k - 0.5), np.eye(5, 6)])
        u = placed(basis, [0.0, 1.0, 2.0], laws, axes)
        matrix, onto = u[:, :5] - u[:, 5:], np.outer(axis, axis)
        np.testing.assert_allclose(u[:, 5], length * axis, 0, 1e-14)
        np.testing.assert_allclose(matrix[:, 0], along * axis, 0, 1e-14)
        covariance = along**2 * onto + across**2 * (np.eye(5) - onto)
        np.testing.assert_allclose(matrix @ matrix.T, covariance, 0, 1e-13)

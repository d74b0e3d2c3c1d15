"""The manifolds that every property is checked on. A new manifold is a new row."""

import gmc_jax as gmc
from tests.support import ellipsoid

CURVED = [
    gmc.Sphere(2),
    gmc.Sphere(5),
    gmc.Stiefel(4, 1),
    gmc.Stiefel(4, 2),
    gmc.Stiefel(3, 3),
    gmc.Grassmann(4, 2),
    gmc.SpecialOrthogonal(3),
    gmc.Circle(2),
    gmc.Implicit(ellipsoid, 3),
    gmc.RigidMotion(2),
    gmc.RigidMotion(3),
    gmc.Quaternion(scalar_first=False),
    gmc.Power(gmc.Sphere(3), 2),
]
CHARTS = [
    gmc.Euclidean(2, 2),
    gmc.Positive(),
    gmc.Interval(-1, 3, 2),
    gmc.Ordered(3),
    gmc.Ordered(3, positive=True),
    gmc.Ordered(3, low=-1, high=2),
    gmc.Simplex(4),
    gmc.PositiveDefinite(3),
    gmc.CorrelationCholesky(3),
    gmc.Power(gmc.Simplex(3), 2),
]
COMPLEX = [
    gmc.ComplexSphere(2),
    gmc.ComplexStiefel(3, 1),
    gmc.ComplexStiefel(3, 2),
    gmc.Unitary(2),
    gmc.SpecialUnitary(3),
    gmc.DensityMatrix(3),
    gmc.DensityMatrix(3, rank=2),
]
PRODUCT = {"frame": gmc.Stiefel(3, 2), "rest": (gmc.Sphere(3), gmc.Positive(2))}
CHARTED = [gmc.Sphere(3), gmc.Stiefel(4, 2), gmc.SpecialOrthogonal(3), gmc.RigidMotion(3)]

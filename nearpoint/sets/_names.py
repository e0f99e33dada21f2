"""The name of each built-in set in saved files. It never changes, and no subclass inherits it."""

from nearpoint import sets

SAVED: dict[str, type[sets.Set]] = {
    "affine": sets.Affine,
    "annulus": sets.Annulus,
    "ball": sets.Ball,
    "box": sets.Box,
    "capped_simplex": sets.CappedSimplex,
    "ellipsoid": sets.Ellipsoid,
    "exp_cone": sets.ExpCone,
    "finite": sets.Finite,
    "fourier_magnitude": sets.FourierMagnitude,
    "halfspace": sets.Halfspace,
    "hankel": sets.Hankel,
    "hyperplane": sets.Hyperplane,
    "monotone": sets.Monotone,
    "norm_cone": sets.NormCone,
    "nuclear_ball": sets.NuclearBall,
    "polyhedron": sets.Polyhedron,
    "power_cone": sets.PowerCone,
    "psd": sets.PSD,
    "rank": sets.Rank,
    "simplex": sets.Simplex,
    "sparse": sets.Sparse,
    "spectral_ball": sets.SpectralBall,
    "spectrum": sets.Spectrum,
    "sphere": sets.Sphere,
    "stiefel": sets.Stiefel,
    "toeplitz": sets.Toeplitz,
    "union": sets.Union,
}

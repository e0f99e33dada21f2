"""A piece's prox from its conic form alone, by Clarabel."""

import math

import clarabel
import numpy as np
import scipy.sparse as sp

CONES = {
    "zero": lambda cones: clarabel.ZeroConeT(cones.size),
    "nonnegative": lambda cones: clarabel.NonnegativeConeT(cones.size),
    "second_order": lambda cones: clarabel.SecondOrderConeT(cones.size),
    "semidefinite": lambda cones: clarabel.PSDTriangleConeT(math.isqrt(2 * cones.size)),
    "exponential": lambda cones: clarabel.ExponentialConeT(),
    "power": lambda cones: clarabel.PowerConeT(cones.alpha),
}


def conic_prox(piece, point):
    """The z that minimises h(z) + ½‖z − point‖², the piece's multiplier, and the least value."""
    assert piece.has_conic_form
    form, size = piece.conic_form(), piece.size
    target = np.pad(point, (0, len(form.linear) - size))
    hessian = form.quadratic + sp.diags_array(1.0 * (np.arange(len(target)) < size))
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-11
    cones = [cone for cones in form.cones for cone in [CONES[cones.kind](cones)] * cones.number]
    answer = clarabel.DefaultSolver(
        sp.triu(hessian, format="csc"), form.linear - target, form.matrix.tocsc(), form.side, cones, settings
    ).solve()
    v = np.array(answer.x)
    multiplier = form.quadratic @ v + form.linear + form.matrix.T @ np.array(answer.z)
    return v[:size], multiplier[:size], answer.obj_val + form.constant + point @ point / 2

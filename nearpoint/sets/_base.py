"""What every set offers."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, Self, TypeGuard

import numpy as np
import scipy.sparse as sp

from nearpoint.core.cones import AffineArray, Builder, concatenate
from nearpoint.core.data import (
    EPS,
    Array,
    Shape,
    SparseArray,
    as_array,
    as_scalar,
    call_user,
    is_complex,
    last_norms,
    norm,
)
from nearpoint.core.labels import compare_labels, labels_of
from nearpoint.core.traits import Traits
from nearpoint.errors import ModelError, coming_from
from nearpoint.maps import LinearMap
from nearpoint.sets._derivative import Derivative, Projected, by_differences, column, normal_by_differences
from nearpoint.sets._scaling import EVEN, Automorphism


class Rows(NamedTuple):
    """lower ≤ map @ (point, extra) ≤ upper. Columns past the point's own are auxiliary variables."""

    map: LinearMap
    lower: Array
    upper: Array


class Local(NamedTuple):
    """The projection of a batch, and the set's first-order model there, on the flattened batch u.

    equal @ (u − image) = 0, below @ (u − image) ≤ room and normal(u − image) = 0. The rows are CSR and of
    unit length. `normal` is the orthogonal projector on a normal space that is too large to write out.
    `room` is the distance from the image to each row's boundary; None means that every row touches it.
    """

    image: Array
    equal: SparseArray | None = None
    below: SparseArray | None = None
    normal: Callable[[Array], Array] | None = None
    room: Array | None = None


class Violation(NamedTuple):
    """Constraints as inequalities g(u) ≤ side, with an entry for each. All sizes are in g's own unit."""

    excess: Array  # max(g(u) − side, 0)
    side: Array  # its magnitude; 0 or infinite where it has none
    terms: Array  # Σ|terms| of g(u), traced back to the entries of x
    length: Array  # of g's gradient in x
    multiplier: Array  # g's own
    price: Array | None = None  # what the excess is worth, if that is less than the multiplier times it


class Cell(NamedTuple):
    """A convex part of a set, for a batch: a box, and convex sets for the slices that each mask marks."""

    lower: Array
    upper: Array
    sets: tuple[tuple[Array, Set], ...] = ()


class Choices(NamedTuple):
    """Each run of a point's entries lies in one of the boxes that are the rows here; or `most` entries are not 0."""

    lower: Array = None
    upper: Array = None
    most: int | None = None


class Set:
    """A closed set with a projection.

    To add one, subclass `Set`, define `project`, and set the traits that hold: `convex`,
    `polyhedral`, `cone`, `manifold` and `separable`. A set is taken to be nonconvex unless it says so.
    """

    convex = False
    polyhedral = False
    cone = False
    manifold = False
    separable = False

    # The rest of its `Traits`, which say what each means.
    _of_matrices = _keeps_symmetry = _unfolds = _counts = _has_oracle = False
    _norm: float | None = None
    _reducibility: float | None = None

    _extent = 0.0  # the Euclidean size of its own data, such as a centre: it scales rounding errors
    _radius = math.inf  # about how large a bounded set is, if it is more than a point
    _sparse_arguments: tuple[str, ...] = ()  # those that the constructor does not make dense
    # If it unfolds: for each of its `_rows`, the arguments that are the map, the lower side and the upper side.
    _row_arguments: tuple[tuple[str | None, str | None, str | None], ...] = ()
    _arguments: dict[str, Any]  # what the constructor was given, by name
    _labels: tuple[Any, ...] = ()
    _deferred = False  # some argument is a parameter, so only `_bound()` can project

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        self = super().__new__(cls)
        self._arguments = {}
        return self

    def __init_subclass__(cls, recorded: bool = True) -> None:
        if cls.__module__.startswith("nearpoint.") and recorded and "__init__" in vars(cls):
            cls.__init__ = _recording(cls.__init__)  # type: ignore[method-assign]

    def _bound(self) -> Set:
        """The set at its parameters' present values."""
        if not self._deferred:
            return self
        return type(self)(
            **{k: v._sound_data() if _is_symbolic(v) else v for k, v in self._arguments.items()}
        )

    def project(self, point: Any) -> Array:
        """A nearest point of the set, as a new float64 array of the same shape. `PSD` takes complex ones too."""
        if is_complex(point):
            both = self._over_complex().project([np.real(point), np.imag(point)])
            return both[0] + 1j * both[1]
        array = as_array(point, f"the point to project on {type(self).__name__}", copy=False)
        compare_labels((*labels_of(point), *self._labels))
        bound = self._bound()
        bound._accept(array.shape)
        image = bound._project(array[None])[0]
        return np.array(image) if np.may_share_memory(image, array) else np.asarray(image)

    def contains(self, point: Any, tol: float = 1e-8) -> bool:
        """Whether the point's distance from the set is within `tol`, relative to their sizes."""
        if is_complex(point):
            return self._over_complex().contains([np.real(point), np.imag(point)], tol)
        array = as_array(point, f"the point to test in {type(self).__name__}", copy=False)
        bound = self._bound()
        bound._accept(array.shape)
        nearest = array if self._has_oracle else np.asarray(self.project(array.copy()))
        compare_labels((*labels_of(point), *self._labels))
        size = max(norm(array), norm(nearest)) + bound._extent
        tolerance = as_scalar(tol, "tol", least=0) * min(size, bound._radius) + 64 * EPS * size
        return bool(
            (bound._distance(array[None]) if self._has_oracle else norm(array - nearest)) <= tolerance
        )

    def _over_complex(self) -> Set:
        """The set of complex points, each with its real and imaginary part along a first axis."""
        raise ModelError(
            f"{type(self).__name__} holds real points, but this one is complex; "
            "constrain its real, imag, abs or a norm instead"
        )

    def _accept(self, shape: Shape) -> None:
        """Raise a `ModelError` if points of this shape do not fit the set."""

    def _project(self, batch: Array) -> Array:
        """Project each of batch[0], batch[1], … The argument is never written to."""
        if type(self).project is Set.project:
            raise ModelError(f"the set {type(self).__name__} must define project(self, point)")
        what = f"the projection of {type(self).__name__}"
        return self._each(self.project, what, batch)

    def _each(self, project: Callable[[Array], Any], what: str, batch: Array) -> Array:
        with coming_from(self):
            return np.array([call_user(project, what, point.shape, point) for point in batch])

    def _distance(self, batch: Array) -> float:
        """Of the whole batch from the set."""
        return float(np.linalg.norm((batch - self._project(batch)).ravel()))

    def _linearize(self, batch: Array) -> tuple[Array, Derivative]:
        """The projection of a batch, and its derivative there."""
        image = self._project(batch)
        return image, by_differences(self._project, batch, image)

    def _in_argument(self, name: str, value: Array, at: Projected) -> LinearMap:
        """The projection's derivative in an argument, as a map from its entries to the flattened batch.

        For one number it is found by differences. A set that unfolds has `_row_arguments` instead.
        """
        step, images = EPS ** (1 / 3) * abs(number := value.item()) or EPS**0.5, {0.0: at.image}
        for change in (step, -step) if math.isfinite(step) else ():
            with contextlib.suppress(ModelError):  # past the end of its range
                images[change] = type(self)(**self._arguments | {name: number + change})._project(at.batch)
        low, high = min(images), max(images)
        return column((images[high] - images[low]) / (high - low or 1.0))

    def _local(self, batch: Array) -> Local:
        """The projection of a batch, with the tangent space or a supporting halfspace for each slice."""
        image = self._project(batch)
        if self.manifold:
            return Local(image, normal=normal_by_differences(self._project, image, self._radius))
        shape = len(batch), math.prod(batch.shape[1:])
        gaps = (batch - image).reshape(shape)
        lengths, sizes = np.linalg.norm(gaps, axis=1), np.linalg.norm(image.reshape(shape), axis=1)
        outside = lengths > 4 * EPS * (sizes + self._extent)  # a shorter gap is rounding, with no direction
        if not outside.any():
            return Local(image)
        return Local(image, below=slice_rows(gaps[outside] / lengths[outside, None], outside))

    def _hull(self, shape: Shape) -> Set | None:
        """A convex set around a nonconvex one, for points of this shape. None if none is worth stating."""
        return None

    def _cell(self, batch: Array) -> Cell | None:
        """For a union of finitely many convex cells, the one that holds the projection. None for any other set."""
        return None

    def _choices(self, shape: Shape) -> Choices | None:
        """For a set that an engine can branch on, and for a box. None for any other."""
        return None

    def _support_function(self, batch: Array) -> tuple[Array, Array] | None:
        """Directions y, and the largest ⟨y, x⟩ over the set for each. None if there is no formula.

        The directions are the nearest to those given for which that is finite, since rounding alone
        takes a multiplier out of a domain as thin as a hyperplane's.
        """
        return (batch - self._project(batch), np.zeros(len(batch))) if self.convex and self.cone else None

    def _automorphism(self, batch: Array, slack: Array) -> Automorphism | None:
        """For a cone that has one, the map that gives each point entries of size 1. None for any other set.

        An entry's size is its magnitude plus its `slack`.
        """
        return None

    def _violation(self, batch: Array, y: Array, terms: Array, lengths: Array, slack: Array) -> Violation:
        """One inequality for each point. The other arrays have the batch's shape; `y` is the multiplier.

        By default it is the supporting halfspace at the projection. A cone with an automorphism has none that
        is unit-free, so its excess is the distance after scaling, and its side the point's norm.
        """
        count = len(batch)

        def norms(array: Array) -> Array:
            return last_norms(array.reshape(count, -1))

        if (scaling := self._automorphism(batch, slack)) is None:
            away = np.abs(batch - self._project(batch)).reshape(count, -1)
            excess = norms(away)
            normals = away / np.where(excess > 0, excess, 1.0)[:, None]
            sizes = np.vecdot(normals, terms.reshape(count, -1)) + norms(batch) + self._extent
            return Violation(
                excess, self._radius, sizes, norms(normals * lengths.reshape(count, -1)), norms(y)
            )
        point, normal = scaling.primal(batch - self._apex(batch)), scaling.dual(y)
        terms, lengths = (scaling.absolute().primal(part).reshape(count, -1) for part in (terms, lengths))
        shortest = np.where(lengths > 0, lengths, lengths.max(axis=1, keepdims=True)).min(axis=1)
        excess, price = self._excess(point, normal, scaling.factors.max() <= EVEN * scaling.factors.min())
        return Violation(excess, norms(point), norms(terms), shortest, norms(normal), price)

    def _excess(self, batch: Array, y: Array, is_even: bool) -> tuple[Array, Array]:
        """The distance from the cone about the origin, and a bound on ⟨y, ·⟩ along the way there.

        Where the scaling `is_even`, the product of the two norms is not much more than that.
        """
        away = self._outside(batch).reshape(len(batch), -1)
        return last_norms(away), np.vecdot(np.abs(y).reshape(away.shape), np.abs(away))

    def _on_polar(self, batch: Array, slack: Array) -> Array:
        """The projection on its polar cone, in the scaling of the batch's own entries plus their `slack`."""
        scaling = self._automorphism(-batch, slack)  # a diagonal one keeps the polar cone too
        assert scaling is not None
        return batch - self._project(scaling.primal(batch)) / scaling.factors

    def _apex(self, batch: Array) -> Array:
        """Where the cone of a set with automorphisms has been moved to."""
        return 0.0

    def _outside(self, batch: Array) -> Array:
        """What the projection on that cone takes away."""
        return batch - self._project(batch)

    def _rows(self, shape: Shape) -> list[Rows] | None:
        """A polyhedral set as linear inequalities on one flattened point."""
        return None

    def _conic_form(self, cones: Builder, batch: AffineArray) -> None:
        """State that each of batch[0], batch[1], … lies in the set. A polyhedral set's rows do that."""
        parts, size = self._rows(batch.shape[1:]), math.prod(batch.shape[1:])
        assert parts is not None, "ask _has_conic_form first"
        width = max([size, *(part.map.shape[1] for part in parts)])
        lifted = concatenate([batch.reshape(len(batch), size), cones.variables(len(batch), width - size)])
        for part in parts:
            cones.between(part.lower, lifted[:, : part.map.shape[1]] @ part.map.sparse.T, part.upper)

    def _cone_order(self, shape: Shape) -> int:
        """The order of the semidefinite cone in its conic form, which sets its cost. By default, that of a dilation."""
        return sum(shape) if self._of_matrices and not self._has_rows and len(shape) == 2 else 0

    def _cvxpy_form(self, out: Any) -> list[Any] | None:
        """CVXPY's constraints on `out.rows`, for a `cvxpy._slices.Slices`. None leaves it to the conic form.

        The data must come from `out`, which keeps a parameter a parameter.
        """
        return None

    @property
    def _traits(self) -> Traits:
        return Traits(
            self.convex,
            polyhedral=self._has_rows,
            norm=self._norm,
            cone=self.cone,
            of_matrices=self._of_matrices,
            keeps_symmetry=self._keeps_symmetry,
            unfolds=self._unfolds,
            counts=self._counts,
            has_oracle=self._has_oracle,
            reducibility=self._reducibility,
        )

    @property
    def _has_automorphisms(self) -> bool:
        return type(self)._automorphism is not Set._automorphism

    @property
    def _has_rows(self) -> bool:
        return self.polyhedral and type(self)._rows is not Set._rows

    @property
    def _has_conic_form(self) -> bool:
        return self._has_rows or type(self)._conic_form is not Set._conic_form

    def __repr__(self) -> str:
        shown = ", ".join(f"{name}={_brief(value)}" for name, value in self._arguments.items())
        return f"{type(self).__name__}({shown})"


def slice_rows(vectors: Array, chosen: Array) -> SparseArray:
    """One CSR row on the flattened batch for each slice that the mask `chosen` marks, from its vector."""
    count, size = vectors.shape
    columns = np.flatnonzero(chosen)[:, None] * size + np.arange(size)
    entries = vectors.flatten(), columns.ravel(), size * np.arange(count + 1)
    rows = sp.csr_array(entries, shape=(count, len(chosen) * size))
    rows.eliminate_zeros()
    return rows


class _Symbolic(Protocol):
    """What a set needs of an expression of the modeling layer, which this layer cannot import."""

    has_variables: bool

    def _sound_data(self) -> Array: ...


def _is_symbolic(value: Any) -> TypeGuard[_Symbolic]:
    return hasattr(value, "has_variables")


def _brief(value: Any) -> str:
    if _is_symbolic(value):
        return str(value)
    if getattr(value, "shape", ()):
        return f"<{'×'.join(map(str, value.shape))}>"
    return f"{value:g}" if isinstance(value, float) else getattr(value, "__name__", None) or repr(value)


def _snapshot(value: Any) -> Any:
    if isinstance(value, list | np.ndarray) or (hasattr(value, "to_numpy") and not _is_symbolic(value)):
        return np.array(value)
    return value.copy() if hasattr(value, "tocsr") else value


def _recording(constructor: Callable[..., None]) -> Callable[..., None]:
    """Keep a constructor's arguments, and put it off when one of them is a parameter."""
    import functools
    import inspect

    signature = inspect.signature(constructor)

    @functools.wraps(constructor)
    def construct(self: Set, *args: Any, **kwargs: Any) -> None:
        given = dict(list(signature.bind(self, *args, **kwargs).arguments.items())[1:])
        symbolic = {name: value for name, value in given.items() if _is_symbolic(value)}
        for name, value in symbolic.items():
            if value.has_variables:
                raise ModelError(f"{name} of {type(self).__name__} holds a variable; it must be data")
        if not symbolic:
            constructor(self, *args, **kwargs)
        self._deferred = bool(symbolic)
        self._labels = tuple(axis for value in given.values() for axis in labels_of(value))
        self._arguments = {name: _snapshot(value) for name, value in given.items()}

    return construct


class FromProjection(Set):
    """The set onto which the callable `project` maps an array.

    `convex` is a promise that nearpoint cannot verify: an `optimal` status rests on it.
    """

    def __init__(self, project: Callable[[Array], Any], *, convex: bool, manifold: bool = False) -> None:
        if not callable(project):
            raise ModelError(f"project of FromProjection must be a callable, not {type(project).__name__}")
        self._function, self.convex, self.manifold = project, bool(convex), bool(manifold)

    def _project(self, batch: Array) -> Array:
        return self._each(self._function, "the projection of FromProjection", batch)
